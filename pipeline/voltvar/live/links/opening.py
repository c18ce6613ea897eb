"""The link for an endpoint. A protocol's library is imported only when a point needs it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from voltvar.errors import InputError
from voltvar.live.addresses import Endpoint
from voltvar.live.links.link import Link

_PACKAGES = {"pymodbus": "pymodbus", "sunspec2": "pysunspec2", "asyncua": "asyncua"}  # by the name that is imported


def open_link(endpoint: Endpoint, timeout_s: float) -> Link:
    """It does not connect yet."""
    with protocol_libraries():
        if endpoint.protocol == "modbus":
            from voltvar.live.links.modbus import ModbusLink

            return ModbusLink(endpoint, timeout_s)
        if endpoint.protocol == "sunspec":
            from voltvar.live.links.sunspec import SunSpecLink

            return SunSpecLink(endpoint, timeout_s)
        from voltvar.live.links.opcua import OpcUaLink

        return OpcUaLink(endpoint, timeout_s)


@contextmanager
def protocol_libraries() -> Iterator[None]:
    """Import them inside this. It names a missing one, and silences their logs, which may hold whole requests."""
    for name in _PACKAGES:
        logger = logging.getLogger(name)
        logger.handlers = [logging.NullHandler()]
        logger.propagate = False
    try:
        yield
    except ModuleNotFoundError as error:
        if not (package := _PACKAGES.get(str(error.name).partition(".")[0])):
            raise
        raise InputError(f'These points need {package}. Install it with `pip install "voltvar[live]"`.') from None
