"""The choice of each step's function, made once for a feeder and a checkpoint.

Few meters or all, taps or none, one actor or many: nothing on the path asks again.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from voltvar.control.controller.check import check, no_check
from voltvar.control.controller.estimate import Margins, as_measured, estimate, from_every_bus, from_few_meters
from voltvar.control.controller.interlock import interlock, no_interlock
from voltvar.control.controller.local_rule import LocalRule
from voltvar.control.controller.memory import FaultMemory, Memory
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.controller.path import Path
from voltvar.control.controller.position import Stepping, choose_position, hold_position
from voltvar.control.controller.proposal import ACTIVATIONS, Actors, propose
from voltvar.control.controller.safety_layer import Safety, central_layer, local_layer, no_layer
from voltvar.control.ledger import Ledger, MoveRules
from voltvar.grid import Feeder
from voltvar.grid.limits import Limits


def assemble(feeder: Feeder, parts: ControllerParts, actors: Actors | None = None) -> Path:
    """The path of a checkpoint, with its own actors unless others are given."""
    vm_limits_pu = _vm_limits_pu(feeder, parts)
    path = Path(
        check=no_check,
        estimate=partial(as_measured, vm_limits_pu),
        position=_position_step(feeder, parts),
        propose=partial(propose, feeder, actors or actors_of(feeder, parts)),
        safety_layer=_safety_step(feeder, parts),
        interlock=no_interlock,
    )
    estimator = parts.estimator
    if estimator is None or not parts.checks_readings:
        return path
    state_of = partial(from_few_meters if feeder.meters else from_every_bus, feeder)
    return path._replace(
        check=partial(check, estimator, feeder.device_set.rated.span),
        estimate=partial(estimate, state_of, Margins(vm_limits_pu, parts.safety.margin_stds, estimator.drift_pu)),
        interlock=partial(interlock, LocalRule.of(feeder, parts.voltage_model.slope, estimator.resting_mvar)),
    )


def blank_memory(feeder: Feeder, parts: ControllerParts, rows: int = 1) -> Memory:
    """What the path remembers before its first decision."""
    faults = ledger = None
    if parts.estimator and parts.checks_readings:
        faults = FaultMemory.blank(parts.estimator.n_readings, feeder.n_devices, rows)
    if parts.position_critic:
        ledger = Ledger.blank(len(feeder.steppers), rows)
    return Memory(faults, ledger)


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


def _position_step(feeder: Feeder, parts: ControllerParts) -> Callable:
    critic = parts.position_critic
    if critic is None:
        return hold_position
    plausible = Limits(parts.features.lowest, parts.features.highest)
    return partial(
        choose_position, Stepping(feeder, critic, critic.search_model(feeder), MoveRules.of(feeder), plausible)
    )


def _safety_step(feeder: Feeder, parts: ControllerParts) -> Callable:
    if not parts.safety.enabled:
        return no_layer
    return partial(local_layer if parts.is_local else central_layer, Safety.of(parts.voltage_model, feeder.device_bus))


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
