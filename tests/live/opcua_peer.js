// An OPC UA server that is not asyncua's. Its arguments are a port, and the folder that holds its certificate and key.
const ua = require("node-opcua");
const [port, folder] = process.argv.slice(2);

async function main() {
  const trusted = new ua.OPCUACertificateManager({ rootFolder: `${folder}/pki`, automaticallyAcceptUnknownCertificate: true });
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(port),
    certificateFile: `${folder}/server.pem`,
    privateKeyFile: `${folder}/server.key`,
    serverCertificateManager: trusted,
    userCertificateManager: trusted,
    serverInfo: { applicationUri: "urn:server" },
    serverCapabilities: { operationLimits: { maxNodesPerRead: 8, maxNodesPerWrite: 8 } },
    securityModes: [ua.MessageSecurityMode.None, ua.MessageSecurityMode.SignAndEncrypt],
    securityPolicies: [ua.SecurityPolicy.None, ua.SecurityPolicy.Basic256Sha256],
    userManager: { isValidUser: (user, password) => user === "operator" && password === "right-secret" },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const add = (name, dataType, value, status = ua.StatusCodes.Good, more = {}) => {
    const options = { organizedBy: space.rootFolder.objects, nodeId: `s=${name}`, browseName: name, dataType };
    const variable = space.getOwnNamespace().addVariable({ ...options, ...more });
    variable.setValueFromSource({ dataType: dataType === "Duration" ? "Double" : dataType, value }, status, new Date(1.7e12));
  };
  for (const type of ["Double", "Float", "Int16", "UInt32", "Byte", "Duration"]) add(type, type, 0);
  add("Boolean", "Boolean", false);
  add("Text", "String", "1.02");
  add("Bus;29", "Double", 1.02, ua.StatusCodes.Good, { accessLevel: "CurrentRead" });
  add("Uncertain", "Double", 1.02, ua.StatusCodes.UncertainLastUsableValue);
  add("Encrypted", "Double", 7, ua.StatusCodes.Good, { accessRestrictions: ua.AccessRestrictionsFlag.EncryptionRequired });
  await server.start();
  console.log("listening");
  process.stdin.on("end", () => process.exit()).resume();
}

main();
