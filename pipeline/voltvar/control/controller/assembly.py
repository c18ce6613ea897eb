"""The choice of each step's function, made once for a feeder and a checkpoint.

Few meters or all, taps or none, one actor, many or none: nothing on the path asks again.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from voltvar.control.controller.check import check, no_check
from voltvar.control.controller.estimate import Margins, as_measured, estimate, from_every_bus, from_few_meters
from voltvar.control.controller.explanations import Suspects
from voltvar.control.controller.fallback import fall_back, no_fallback
from voltvar.control.controller.interlock import Interlock, Response, interlock
from voltvar.control.controller.local_rule import LocalRule
from voltvar.control.controller.memory import FaultMemory, Memory
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.controller.path import Path
from voltvar.control.controller.position import Stepping, choose_position, hold_position
from voltvar.control.controller.proposal import ACTIVATIONS, Actors, no_proposal, propose
from voltvar.control.controller.safety_layer import Safety, central_layer, local_layer, no_layer
from voltvar.control.controller.trips import InterlockMemory
from voltvar.control.ledger import Ledger, MoveRules
from voltvar.grid import Feeder
from voltvar.grid.limits import Limits
from voltvar.readers.grids.totals import PHASES
from voltvar.runtime.types import Array

_POSSIBLE_PU = 0.15  # from a bus's usual voltage. No source and no safe command takes most of a feeder that far
_CASCADE_PU = 0.1  # more, behind regulators in a row. At the taps of its peak load, IEEE 34 has 1.2 p.u. in the night
_LIVE_PU = 0.5  # a bus whose usual voltage is lower has no supply
_POSSIBLE_RANGES = 5  # a device's active power may be so many times its reactive range,
_POSSIBLE_MEANS = 40  # or so many times its mean, which for PV is about five times its peak
_LEAST_POWER = 1e-3  # in MW or MVAr, which is possible for any device


def assemble(feeder: Feeder, parts: ControllerParts, actors: Actors | None = None) -> Path:
    """The path of a checkpoint, with its own actors unless others are given."""
    vm_limits_pu = _vm_limits_pu(feeder, parts)
    path = Path(
        check=no_check,
        estimate=partial(as_measured, vm_limits_pu),
        position=_position_step(feeder, parts),
        propose=_proposal_step(feeder, parts, actors),
        safety_layer=_safety_step(feeder, parts),
        fallback=no_fallback,
        interlock=partial(interlock, _interlock_of(feeder, parts)),
    )
    estimator = parts.estimator
    if estimator is None or not parts.checks_readings:
        return path
    state_of = partial(from_few_meters if feeder.meters else from_every_bus, feeder)
    return path._replace(
        check=partial(check, estimator, feeder.device_set.rated.span),
        estimate=partial(estimate, state_of, Margins(vm_limits_pu, parts.safety.margin_stds, estimator.drift_pu)),
        fallback=partial(fall_back, LocalRule.of(feeder, parts.voltage_model.slope, estimator.resting_mvar)),
    )


def blank_memory(feeder: Feeder, parts: ControllerParts, rows: int = 1) -> Memory:
    """What the path remembers before its first decision."""
    faults = ledger = None
    if parts.estimator and parts.checks_readings:
        faults = FaultMemory.blank(parts.estimator.n_readings, feeder.n_devices, rows)
    if parts.position_critic:
        ledger = Ledger.blank(len(feeder.steppers), rows)
    n_steppers = len(feeder.steppers) if ledger else 0
    return Memory(faults, ledger, InterlockMemory.blank(feeder.n_devices, n_steppers, parts.is_local, rows))


def actors_of(feeder: Feeder, parts: ControllerParts) -> Actors:
    features = parts.features
    *hidden_layers, last_layer = parts.layers
    projection = features.view_projection if parts.is_local else features.projection[None]
    return Actors(
        plausible=Limits(features.lowest, features.highest),
        centre=np.append(features.mean, np.broadcast_to(features.mean_own, 2 * feeder.n_devices)),
        views=features.seen,
        projection=projection.astype(np.float32),
        hidden_layers=hidden_layers,
        activation=ACTIVATIONS[parts.activation],
        last_layer=last_layer,
        shortcut=parts.actor["shortcut"],
        range_mvar=feeder.device_set.rated,
    )


def _proposal_step(feeder: Feeder, parts: ControllerParts, actors: Actors | None) -> Callable:
    if not feeder.n_devices:
        return partial(no_proposal, feeder, Limits(parts.features.lowest, parts.features.highest))
    return partial(propose, feeder, actors or actors_of(feeder, parts))


def stepping_of(feeder: Feeder, parts: ControllerParts) -> Stepping | None:
    critic = parts.position_critic
    if critic is None:
        return None
    plausible = Limits(parts.features.lowest, parts.features.highest)
    search, rules = critic.search_model(feeder), MoveRules.of(feeder)
    return Stepping(feeder, critic, search, rules, plausible, critic.room_pu, critic.keeps_room * critic.room_pu)


def _position_step(feeder: Feeder, parts: ControllerParts) -> Callable:
    stepping = stepping_of(feeder, parts)
    return hold_position if stepping is None else partial(choose_position, stepping)


def _safety_step(feeder: Feeder, parts: ControllerParts) -> Callable:
    if not (parts.safety.enabled and feeder.n_devices):
        return no_layer
    return partial(local_layer if parts.is_local else central_layer, Safety.of(parts.voltage_model, feeder.device_bus))


def _interlock_of(feeder: Feeder, parts: ControllerParts) -> Interlock:
    features, devices = parts.features, feeder.device_set
    voltages_at = feeder.metering.positions("vm_pu")
    is_read = np.isin(voltages_at, feeder.meter_set.position) & (features.mean[voltages_at] > _LIVE_PU)
    buses = feeder.device_bus if parts.is_local else np.flatnonzero(is_read)
    voltage_at = voltages_at[buses]

    # Only a central safety layer promises to do no harm. Without one, an actor may take the voltages anywhere.
    is_guarded = parts.safety.enabled and not parts.is_local
    possible_pu = Limits(features.lowest[voltage_at], features.highest[voltage_at])
    if is_guarded:
        reach_pu = _POSSIBLE_PU + _CASCADE_PU * (feeder.is_regulated_circuit and feeder.steppers.is_tap.sum() > PHASES)
        possible_pu = Limits(features.mean[voltage_at] - reach_pu, features.mean[voltage_at] + reach_pu)
    estimator = parts.estimator if parts.checks_readings else None
    return Interlock(
        is_local=parts.is_local,
        voltage_at=voltage_at,
        possible_pu=possible_pu,
        possible_mw=_possible_mw(feeder, parts),
        possible_mvar=devices.rated.narrowed(-devices.rated.span - _LEAST_POWER),
        span_mvar=devices.rated.span,
        idle_mvar=devices.idle,
        rules=MoveRules.of(feeder) if parts.position_critic else None,
        suspects=Suspects.of(feeder, estimator) if estimator else None,
        response=_response(feeder, parts, buses) if is_guarded else None,
    )


def _possible_mw(feeder: Feeder, parts: ControllerParts) -> Limits:
    """Of each device's active power. Anything is possible for one that the controller does not read."""
    features, devices, own_at = parts.features, feeder.device_set, feeder.places.device_p_mw
    _, mean_mw = np.split(np.broadcast_to(features.mean_own, 2 * feeder.n_devices), 2)
    at_bus_mw = features.highest[feeder.metering.positions("p_mw")[feeder.device_bus]]
    most_mw = np.max([abs(at_bus_mw), _POSSIBLE_RANGES * devices.rated.span, _POSSIBLE_MEANS * abs(mean_mw)], axis=0)
    is_read = np.isin(own_at, feeder.meter_set.position) | devices.has_varying_range
    most_mw = np.where(is_read, most_mw + _LEAST_POWER, np.inf)
    return Limits(-most_mw, most_mw)


def _response(feeder: Feeder, parts: ControllerParts, buses: Array) -> Response:
    critic, estimator = parts.position_critic, parts.estimator
    voltage_at = feeder.metering.positions("vm_pu")[buses]
    return Response(
        vm_limits_pu=Limits(feeder.min_vm_pu[buses], feeder.max_vm_pu[buses]),
        by_setpoint=parts.voltage_model.slope[:, buses],
        by_position=critic.effect[:, voltage_at] if critic else None,
        reading=np.searchsorted(estimator.reading_at, voltage_at) if estimator else None,
    )


def _vm_limits_pu(feeder: Feeder, parts: ControllerParts) -> Limits:
    """The limits less the margins that never change."""
    limits_pu = Limits(feeder.min_vm_pu.copy(), feeder.max_vm_pu.copy())
    margin_pu = np.full(feeder.n_buses, parts.safety.margin_pu)
    if parts.is_local:  # each actor keeps its own bus in limits, also where that bus has none
        limits_pu.lowest[feeder.device_bus], limits_pu.highest[feeder.device_bus] = feeder.device_vm_limits
    if parts.is_local and feeder.meters:  # its one reading has all of its meter's noise
        accuracy = np.zeros(len(feeder.value_names))
        accuracy[feeder.meters.position] = feeder.meters.accuracy
        margin_pu += parts.safety.margin_stds * accuracy[feeder.metering.positions("vm_pu")]
    return limits_pu.narrowed(margin_pu)
