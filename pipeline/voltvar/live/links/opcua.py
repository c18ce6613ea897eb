"""Nodes of an OPC UA server."""

import asyncio
import contextlib
import functools
import math
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.client.ua_client import UASocketState
from asyncua.ua.uaerrors import BadTooManyOperations

from voltvar.live.addresses import Endpoint, OpcUaAddress
from voltvar.live.links.background import BackgroundLoop
from voltvar.live.links.link import LinkError, Reading, Written
from voltvar.live.links.numbers import finite_reading, fitted
from voltvar.live.links.opcua_security import Security

_KEEP_ALIVE_S = 10.0
_SESSION_MS = 60_000  # a server allows few sessions, and keeps that of a broken connection for so long
_TYPE_NAMES = {
    ua.VariantType.Boolean: "bool",
    ua.VariantType.SByte: "int8",
    ua.VariantType.Byte: "uint8",
    ua.VariantType.Int16: "int16",
    ua.VariantType.UInt16: "uint16",
    ua.VariantType.Int32: "int32",
    ua.VariantType.UInt32: "uint32",
    ua.VariantType.Int64: "int64",
    ua.VariantType.UInt64: "uint64",
    ua.VariantType.Float: "float32",
    ua.VariantType.Double: "float64",
}
_BUILT_IN = {ua.NodeId(ua.Int32(kind.value)): kind for kind in _TYPE_NAMES}

_Result = TypeVar("_Result")


class OpcUaLink:
    """It reconnects by itself. asyncua's own reconnection would hold a write back, and send it late."""

    def __init__(self, endpoint: Endpoint, timeout_s: float) -> None:
        self._endpoint, self._timeout_s = endpoint, timeout_s
        self._security = Security(endpoint)
        self._loop: BackgroundLoop | None = None
        self._session: _Session | None = None

    def read(self, addresses: Sequence[OpcUaAddress]) -> list[Reading]:
        return self._ask(lambda session: session.read([address.node for address in addresses]))

    def write(self, values: Mapping[OpcUaAddress, float], expires_s: float) -> list[Written]:
        return self._ask(lambda session: session.write({address.node: value for address, value in values.items()}))

    def close(self) -> None:
        loop, session = self._loop, self._session
        self._loop = self._session = None
        if loop and session:
            loop.run(session.close())
        if loop:
            loop.close()

    def _ask(self, request: Callable[["_Session"], Awaitable[_Result]]) -> _Result:
        if self._session and not self._session.is_open:
            self.close()
        self._loop = self._loop or BackgroundLoop(str(self._endpoint))
        try:
            return self._loop.run(self._in_session(request))
        except Exception as error:  # asyncua passes on whatever its socket, its decoder and its ciphers raise
            self.close()
            raise LinkError(f"{self._endpoint} {self._in_words(error)}") from None

    async def _in_session(self, request: Callable[["_Session"], Awaitable[_Result]]) -> _Result:
        if self._session is None:
            self._session = _Session(self._endpoint, self._timeout_s)
            await self._session.open(self._security)
        return await request(self._session)

    def _in_words(self, error: Exception) -> str:
        """Only the kind of an error is told, since its text may quote a request."""
        if isinstance(error, ua.UaStatusCodeError):
            return f"refuses with {ua.StatusCode(ua.UInt32(error.code)).name}. Check the VOLTVAR_OPCUA_ variables"
        if isinstance(error, TimeoutError):
            return f"gives no answer within {self._timeout_s:g} s"
        if isinstance(error, OSError):
            return "takes no connection, or has closed it"
        return f"gives no valid answer ({type(error).__name__}). Check the address and the VOLTVAR_OPCUA_ variables"


class _Session:
    """One connection, with the data types that it has found."""

    def __init__(self, endpoint: Endpoint, timeout_s: float) -> None:
        self._client = Client(str(endpoint), timeout_s, watchdog_intervall=_KEEP_ALIVE_S)
        self._client.name = self._client.description = "voltvar"
        self._client.session_timeout = _SESSION_MS
        self._types: dict[str, ua.VariantType] = {}

    @property
    def is_open(self) -> bool:
        protocol = self._client.uaclient.protocol
        return protocol is not None and protocol.state is UASocketState.OPEN

    async def open(self, security: Security) -> None:
        await security.apply(self._client)
        await self._client.connect()

    async def close(self) -> None:
        """It does not wait long for a server that has stopped answering."""
        with contextlib.suppress(Exception):
            await asyncio.wait_for(self._client.disconnect(), 0.2)
        if protocol := self._client.uaclient.protocol:
            protocol.disconnect_socket()

    async def read(self, nodes: list[str]) -> list[Reading]:
        return [_reading(found) for found in await self._attributes(nodes, ua.AttributeIds.Value)]

    async def write(self, values: dict[str, float]) -> list[Written]:
        faults = await self._find_types([node for node in values if node not in self._types])
        sent, requests = dict(values), {}
        for node in [node for node in values if node not in faults]:
            try:
                sent[node] = fitted(values[node], _TYPE_NAMES[self._types[node]])
                requests[node] = _write_request(node, sent[node], self._types[node])
            except ValueError as reason:
                faults[node] = str(reason)
        statuses = await _batched(self._write_batch, list(requests.values()))
        for node, status in zip(requests, statuses, strict=True):
            if not status.is_good():
                faults[node] = f"it is refused with {status.name}"
        return [Written(float(sent[node]), faults.get(node)) for node in values]

    async def _find_types(self, nodes: list[str]) -> dict[str, str]:
        """Gives the fault of each node that takes no number. A derived type, such as Duration, goes by its value."""
        declared = await self._attributes(nodes, ua.AttributeIds.DataType)
        held = await self._attributes(nodes, ua.AttributeIds.Value)
        faults = {}
        for node, data_type, value in zip(nodes, declared, held, strict=True):
            if fault := _bad_status(data_type):
                faults[node] = fault
            elif (kind := _BUILT_IN.get(data_type.Value.Value, value.Value.VariantType)) in _TYPE_NAMES:
                self._types[node] = kind
            else:
                faults[node] = "its data type is not a number"
        return faults

    async def _attributes(self, nodes: list[str], attribute: ua.AttributeIds) -> list[Any]:
        requests = [ua.ReadValueId(_node_id(node), ua.UInt32(attribute)) for node in nodes]
        return await _batched(self._read_batch, requests)

    async def _read_batch(self, requests: list[ua.ReadValueId]) -> list[ua.DataValue]:
        both = ua.TimestampsToReturn.Both
        return await self._client.uaclient.read(ua.ReadParameters(TimestampsToReturn=both, NodesToRead=requests))

    async def _write_batch(self, requests: list[ua.WriteValue]) -> list[ua.StatusCode]:
        return await self._client.uaclient.write(ua.WriteParameters(NodesToWrite=requests))


async def _batched(send: Callable[[list], Awaitable[list]], requests: list) -> list:
    """In one request. A server that limits their size refuses a larger one whole, and then gets its halves."""
    if not requests:
        return []
    try:
        results = await send(requests)
    except BadTooManyOperations:
        if not (half := len(requests) // 2):
            raise
        return await _batched(send, requests[:half]) + await _batched(send, requests[half:])
    if len(results) != len(requests):
        raise ua.UaError("The server left out results.")
    return results


@functools.cache
def _node_id(node: str) -> ua.NodeId:
    """One that is malformed becomes the null node, which a server refuses like any other that it does not have."""
    namespace, identifier = node.split(";", 1) if node.startswith("ns=") else ("ns=0", node)
    try:
        if identifier.startswith("s="):  # asyncua's parser would cut a name at a semicolon
            node_id = ua.NodeId(ua.String(identifier.removeprefix("s=")), ua.Int16(int(namespace.removeprefix("ns="))))
        else:
            node_id = ua.NodeId.from_string(node)
        node_id.to_binary()
    except Exception:  # of the parser, or of a number that is too large to encode
        return ua.NodeId()
    return node_id


def _write_request(node: str, value: float, kind: ua.VariantType) -> ua.WriteValue:
    """It holds the value alone, since many servers refuse a write with a status or a time stamp."""
    variant = ua.Variant(bool(value) if kind is ua.VariantType.Boolean else value, kind)
    return ua.WriteValue(_node_id(node), ua.UInt32(ua.AttributeIds.Value), Value=ua.DataValue(variant, StatusCode=None))


def _bad_status(found: ua.DataValue) -> str | None:
    is_good = found.StatusCode is None or found.StatusCode.is_good()
    return None if is_good else f"its status is {found.StatusCode.name}"  # type: ignore[union-attr]


def _reading(found: ua.DataValue) -> Reading:
    # A time stamp that is not set may come as the first day of 1601.
    times_s = [stamp.timestamp() for stamp in (found.SourceTimestamp, found.ServerTimestamp) if stamp]
    time_s = next((stamp_s for stamp_s in times_s if stamp_s > 0), None)
    if fault := _bad_status(found):
        return Reading(math.nan, time_s, fault)
    value = found.Value and found.Value.Value
    if not isinstance(value, int | float):
        return Reading(math.nan, time_s, "its value is not a number")
    return finite_reading(value, time_s)
