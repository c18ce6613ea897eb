"""The login and the certificates for OPC UA. They come from the environment alone, and never from a study's files."""

import ipaddress
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

from asyncua import Client
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from voltvar.errors import InputError
from voltvar.live.addresses import Endpoint

_USER, _PASSWORD = "VOLTVAR_OPCUA_USER", "VOLTVAR_OPCUA_PASSWORD"
_CERTIFICATE, _KEY = "VOLTVAR_OPCUA_CERTIFICATE", "VOLTVAR_OPCUA_KEY"
_SERVER_CERTIFICATE = "VOLTVAR_OPCUA_SERVER_CERTIFICATE"
_FILES = (_CERTIFICATE, _KEY, _SERVER_CERTIFICATE)
_MOST_BYTES = 10**6

_Loaded = TypeVar("_Loaded")


class _Certificates(NamedTuple):
    own: x509.Certificate
    key: RSAPrivateKey
    server: x509.Certificate  # the only one that is trusted
    application_uri: str


class Security:
    """Raises `InputError` if the variables are incomplete or unsafe for this endpoint."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._user, self._password = os.environ.get(_USER), os.environ.get(_PASSWORD)
        self._certificates = _certificates() if any(map(os.environ.get, _FILES)) else None
        if self._password and not self._user:
            raise InputError(f"{_PASSWORD} is set without {_USER}. Set both, or neither.")
        if self._password and not self._certificates and not _is_loopback(endpoint.host):
            raise InputError(f"A password is sent to {endpoint} only when encrypted. Set {', '.join(_FILES)}.")

    async def apply(self, client: Client) -> None:
        if self._user:
            client.set_user(self._user)
        if self._password:
            client.set_password(self._password)
        if not (certificates := self._certificates):
            return
        der = serialization.Encoding.DER
        client.application_uri = certificates.application_uri
        await client.set_security(
            SecurityPolicyBasic256Sha256,  # its mode is SignAndEncrypt
            certificates.own.public_bytes(der),
            certificates.key.private_bytes(der, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
            server_certificate=certificates.server.public_bytes(der),
        )


def _certificates() -> _Certificates:
    if missing := [name for name in _FILES if not os.environ.get(name)]:
        raise InputError(f"{missing[0]} is not set. An encrypted connection needs all of {', '.join(_FILES)}.")
    own, server = _load(_CERTIFICATE, _certificate), _load(_SERVER_CERTIFICATE, _certificate)
    key = _load(_KEY, _key)
    if not isinstance(key, RSAPrivateKey) or key.public_key() != own.public_key():
        raise InputError(f"{_KEY} is not the RSA key of {_CERTIFICATE}. Name the two files that were made together.")
    return _Certificates(own, key, server, _application_uri(own))


def _load(variable: str, parse: Callable[[bytes], _Loaded]) -> _Loaded:
    """A message never repeats the variable's value, which might be the key itself."""
    try:
        with Path(os.environ[variable]).open("rb") as file:
            return parse(file.read(_MOST_BYTES))
    except OSError as error:
        raise InputError(f"The file that {variable} names cannot be read ({error.strerror}). Check its path.") from None
    except (ValueError, TypeError):
        what = "private key without a passphrase" if variable == _KEY else "certificate"
        raise InputError(f"The file that {variable} names is no {what}. Give one as PEM or DER.") from None


def _certificate(data: bytes) -> x509.Certificate:
    return x509.load_pem_x509_certificate(data) if b"-----BEGIN" in data else x509.load_der_x509_certificate(data)


def _key(data: bytes) -> object:
    load = serialization.load_pem_private_key if b"-----BEGIN" in data else serialization.load_der_private_key
    return load(data, None)


def _application_uri(certificate: x509.Certificate) -> str:
    """A server refuses a client that calls itself otherwise than its certificate does."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (x509.ExtensionNotFound, IndexError):
        raise InputError(f"{_CERTIFICATE} has no URI. Make it with subjectAltName=URI:urn:voltvar.") from None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
