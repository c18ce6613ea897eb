"""The OPC UA link against a server of node-opcua, which `.ci/run` installs."""

import logging
import os
import shutil
import socket
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from imports import ROOT
from voltvar.errors import InputError
from voltvar.live.addresses import parse_address
from voltvar.live.links.link import LinkError

MODULES = ROOT / ".venv" / "peers" / "node_modules"
FILES = {"CERTIFICATE": "client.der", "KEY": "client.key", "SERVER_CERTIFICATE": "server.pem"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds a self-signed certificate and a key for each end."""
    folder, now = tmp_path_factory.mktemp("certificates"), datetime.now(UTC)
    for end in ("client", "server"):
        key = rsa.generate_private_key(65_537, 2048)
        name = x509.Name.from_rfc4514_string(f"CN={end}")
        builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(30))
        for extension in (
            x509.SubjectAlternativeName([x509.UniformResourceIdentifier(f"urn:{end}")]),
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()),
            x509.KeyUsage(True, True, True, True, False, True, False, False, False),
        ):
            builder = builder.add_extension(extension, critical=False)
        certificate = builder.sign(key, hashes.SHA256())
        (folder / f"{end}.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
        (folder / f"{end}.der").write_bytes(certificate.public_bytes(Encoding.DER))
        (folder / f"{end}.key").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    return folder


@pytest.fixture(scope="module")
def node(folder):
    """Gives the address of a variable of the running server."""
    if not (shutil.which("node") and (MODULES / "node-opcua").exists()):
        pytest.skip("Node.js or node-opcua is not installed. `.ci/run` installs node-opcua.")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = ["node", Path(__file__).with_name("opcua_peer.js"), str(port), folder]
    environment = os.environ | {"NODE_PATH": str(MODULES), "XDG_CONFIG_HOME": str(folder)}
    with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:
        assert "listening\n" in server.stdout
        yield lambda name: parse_address(f"opc.tcp://127.0.0.1:{port}/#ns=1;s={name}", "")
        server.kill()


@pytest.fixture
def set_variables(link_to, monkeypatch, folder):
    def set_variables(**values):
        for name, value in values.items():
            monkeypatch.setenv(f"VOLTVAR_OPCUA_{name}", str(folder / value) if name in FILES and value else value)

    return set_variables


def test_writes_take_the_type_of_the_node(node, link_to):
    values = {"Double": 0.1, "Float": -1.5, "Int16": -7.9, "UInt32": 4e9, "Boolean": 1.0, "Duration": 60.0}
    commands = {node(name): value for name, value in values.items()}
    link, expected = link_to(node("Double")), [0.1, -1.5, -7, 4e9, 1, 60]
    assert link.write(commands, 60) == [(value, None) for value in expected]
    assert [reading.value for reading in link.read(list(commands) * 4)] == expected * 4  # more than it takes at once


def test_each_fault_is_of_its_node_alone(node, link_to):
    link = link_to(node("Double"))
    malformed = node("Double")._replace(node="ns=1;g=nonsense")
    good, *bad = link.read([node("Bus;29"), node("Uncertain"), node("Missing"), node("Text"), malformed])
    assert good == (1.02, 1.7e9, None)
    for reading, words in zip(bad, ["Uncertain", "BadNodeIdUnknown", "not a number", "BadNodeId"], strict=True):
        assert words in reading.fault
    commands = {"Byte": 256, "Bus;29": 1, "Missing": 1, "Text": 1, "Double": 2}
    *refused, taken = link.write({node(name): value for name, value in commands.items()}, 60)
    assert taken == (2, None)
    for written, words in zip(refused, ["not fit", "BadNotWritable", "BadNodeIdUnknown", "not a number"], strict=True):
        assert words in written.fault


def test_a_login_with_certificates_is_encrypted(node, link_to, set_variables):
    secret = node("Encrypted")
    assert "BadSecurityModeInsufficient" in link_to(secret).read([secret])[0].fault
    set_variables(**FILES, USER="operator", PASSWORD="right-secret")
    assert link_to(secret).read([secret])[0].value == 7


def test_a_wrong_password_is_refused_and_never_shown(node, link_to, set_variables, caplog, capfd):
    caplog.set_level(logging.DEBUG)
    set_variables(**FILES, USER="operator", PASSWORD="wrong-secret")
    with pytest.raises(LinkError, match=r"Bad(UserAccessDenied|IdentityTokenRejected)") as refusal:
        link_to(node("Double")).read([node("Double")])
    assert "wrong-secret" not in str(refusal.value)
    assert not [record for record in caplog.records if record.name.startswith("asyncua")]
    assert capfd.readouterr() == ("", "")


def test_a_server_with_another_certificate_is_not_trusted(node, link_to, set_variables):
    set_variables(**FILES | {"SERVER_CERTIFICATE": "client.pem"})
    with pytest.raises(LinkError):
        link_to(node("Double"), 1.0).read([node("Double")])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"USER": "operator", "PASSWORD": "right-secret"}, "only when encrypted"),
        ({"PASSWORD": "right-secret"}, "without VOLTVAR_OPCUA_USER"),
        (FILES | {"SERVER_CERTIFICATE": ""}, "VOLTVAR_OPCUA_SERVER_CERTIFICATE is not set"),
        (FILES | {"KEY": "server.key"}, "not the RSA key of"),
        (FILES | {"KEY": "client.pem"}, "is no private key"),
        (FILES | {"CERTIFICATE": "missing.pem"}, "VOLTVAR_OPCUA_CERTIFICATE names cannot be read"),
    ],
)
def test_unsafe_variables_are_refused_before_any_connection(link_to, set_variables, variables, message):
    set_variables(**variables)
    # This short form is loopback, but the link does not know it, and so treats it as any other host.
    with pytest.raises(InputError, match=message) as refusal:
        link_to(parse_address("opc.tcp://127.1:4840/#i=2258", ""))
    assert "right-secret" not in str(refusal.value)
