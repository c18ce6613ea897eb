"""The emulator's OPC UA server. It takes anyone on loopback, without encryption."""

import math
from datetime import UTC
from typing import Any

from asyncua import Server, ua
from asyncua.server.address_space import AddressSpace, AttributeService

from voltvar.live.addresses import Endpoint, OpcUaAddress
from voltvar.live.emulator.equipment import Equipment, Fault
from voltvar.live.meanings import Listed, Role

_TYPES = {
    Role.HEARTBEAT: ua.VariantType.UInt32,
    Role.ENABLE: ua.VariantType.Boolean,
    Role.LOCAL: ua.VariantType.Boolean,
    Role.IN_SERVICE: ua.VariantType.Boolean,
}
_PYTHON_TYPES = {ua.VariantType.UInt32: int, ua.VariantType.Boolean: bool, ua.VariantType.Double: float}
# A server stands between its clients and the stations, so it answers at once for one that does not.
_UNREACHED: dict[Fault | None, int] = {
    Fault.DEAD: ua.StatusCodes.BadNoCommunication,
    Fault.SLOW: ua.StatusCodes.BadTimeout,
}


class OpcUaServer:
    """Each point is a variable in the folder Feeder, and its node is named by what it means."""

    def __init__(self, equipment: Equipment) -> None:
        self._equipment = equipment

    async def start(self, endpoint: Endpoint) -> dict[Listed, list[str]]:
        self._server = server = Server()
        server.set_server_name("voltvar emulator")
        server.set_endpoint(str(endpoint._replace(path="/")))
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        await server.init()
        points = await self._add_variables()
        server.iserver.attribute_service = _LiveValues(server.iserver.aspace, self._equipment, points)
        await server.start()
        endpoint = endpoint._replace(port=server.bserver.port, path="/")  # type: ignore[union-attr]
        return {
            point: [point.means, str(OpcUaAddress(endpoint, node.to_string())), "", ""]
            for node, point in points.items()
        }

    async def stop(self) -> None:
        await self._server.stop()

    async def _add_variables(self) -> dict[ua.NodeId, Listed]:
        namespace = await self._server.register_namespace("urn:voltvar:emulator")
        folder = await self._server.nodes.objects.add_folder(namespace, "Feeder")
        points = {}
        for point in self._equipment.points:
            node = ua.NodeId(ua.String(point.means), ua.Int16(namespace))
            variable = await folder.add_variable(node, ua.QualifiedName(point.means, namespace), _variant(point, 0))
            if point.role.is_written:
                await variable.set_writable()
            points[node] = point
        return points


class _LiveValues(AttributeService):
    """It takes the values of the points from the equipment, and leaves all else to the address space."""

    def __init__(self, space: AddressSpace, equipment: Equipment, points: dict[ua.NodeId, Listed]) -> None:
        super().__init__(space)
        self._equipment, self._points = equipment, points

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        points = [self._point(request) for request in params.NodesToRead]
        if any(points):
            self._equipment.tick()
        stored = super().read(params)
        return [self._read(point) if point else value for point, value in zip(points, stored, strict=True)]

    async def write(self, params: ua.WriteParameters, user: Any = None) -> list[ua.StatusCode]:
        statuses = []
        if any(map(self._point, params.NodesToWrite)):
            self._equipment.tick()
        for request in params.NodesToWrite:
            if point := self._point(request):
                statuses.append(_status(self._write(point, request.Value.Value)))
            else:
                statuses += await super().write(ua.WriteParameters(NodesToWrite=[request]), user)
        return statuses

    def _point(self, request: ua.ReadValueId | ua.WriteValue) -> Listed | None:
        return self._points.get(request.NodeId) if request.AttributeId == ua.AttributeIds.Value else None

    def _read(self, point: Listed) -> ua.DataValue:
        if code := self._unreached(point):
            return ua.DataValue(StatusCode=_status(code))
        value, time_s = self._equipment.read(point)
        if math.isnan(value):
            return ua.DataValue(StatusCode=_status(ua.StatusCodes.BadSensorFailure))
        return ua.DataValue(_variant(point, value), SourceTimestamp=ua.DateTime.fromtimestamp(time_s, UTC))

    def _write(self, point: Listed, variant: ua.Variant | None) -> int:
        if code := self._unreached(point):
            return code
        if not point.role.is_written:
            return ua.StatusCodes.BadNotWritable
        if variant is None or variant.is_array or variant.VariantType is not _type_of(point):
            return ua.StatusCodes.BadTypeMismatch
        is_taken = self._equipment.write(point, float(variant.Value))
        return ua.StatusCodes.Good if is_taken else ua.StatusCodes.BadDeviceFailure

    def _unreached(self, point: Listed) -> int | None:
        return _UNREACHED.get(self._equipment.fault(self._equipment.station(point)))


def _type_of(point: Listed) -> ua.VariantType:
    return _TYPES.get(point.role, ua.VariantType.Double)


def _variant(point: Listed, value: float) -> ua.Variant:
    kind = _type_of(point)
    return ua.Variant(_PYTHON_TYPES[kind](value), kind)


def _status(code: int) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(code))
