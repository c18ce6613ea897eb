"""The learned controller: an actor, its safety layer, and the rule for bad measurements."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from voltvar.config.params import SafetyParams
from voltvar.control.alerts import alerts_of
from voltvar.control.decision import CENTRAL_LAYER, LOCAL_LAYER, NO_LAYER, decide
from voltvar.control.features import Features
from voltvar.control.supervision import local_rule, state_parts, supervised
from voltvar.control.switched import SwitchedControl
from voltvar.control.voltage_model import VoltageModel
from voltvar.errors import InputError
from voltvar.estimation.estimator import Estimator
from voltvar.estimation.knowledge import Knowledge
from voltvar.files.checkpoints import read_checkpoint
from voltvar.files.stored import check_identity, reading
from voltvar.files.tensors import prefixed, under
from voltvar.grid import Feeder
from voltvar.grid.quadratic import inverse_root
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement


@dataclass(frozen=True, eq=False)
class ControllerParts:
    """The part of a checkpoint that deciding needs."""

    features: Features
    voltage_model: VoltageModel
    actor: dict[str, Array]
    safety: SafetyParams
    activation: str = "silu"
    estimator: Estimator | None = None
    knowledge: Knowledge | None = None

    @classmethod
    def load(cls, path: Path, feeder: Feeder) -> Self:
        description, state, arrays = read_checkpoint(path)
        with reading(path, "checkpoint"):
            check_identity(path, description.feeder, feeder.identity())
            return cls(
                Features(**under("features", arrays)),
                VoltageModel(**under("voltage_model", arrays)),
                under("actor", arrays) or under("alsac.actor.body", arrays),
                SafetyParams(**state["safety"]),
                state.get("activation", cls.activation),
                Estimator(**stored) if (stored := under("estimator", arrays)) else None,
                Knowledge.stored(state["uncertainty"], under("knowledge", arrays)) if "uncertainty" in state else None,
            )

    def state(self) -> dict[str, Any]:
        known = {"uncertainty": self.knowledge.uncertainty.model_dump()} if self.knowledge else {}
        return {"safety": self.safety.model_dump(), "activation": self.activation} | known

    def arrays(self) -> dict[str, Array]:
        """All but the actor, which is stored with its algorithm."""
        arrays = prefixed("features", vars(self.features)) | prefixed("voltage_model", vars(self.voltage_model))
        if self.estimator:
            arrays |= {f"estimator.{each.name}": getattr(self.estimator, each.name) for each in fields(Estimator)}
        return arrays | prefixed("knowledge", self.knowledge.arrays() if self.knowledge else {})

    @property
    def is_local(self) -> bool:
        return len(self.features.views) > 0

    def for_simulation(self, feeder: Feeder) -> Self:
        """Simulated meters have no faults to look for, so only a feeder with few of them needs the estimator."""
        return self if feeder.meters else replace(self, estimator=None)

    def exploring(self, spread: float) -> Self:
        """With an actor whose samples have this standard deviation, before its tanh."""
        actor, last = {name: array.copy() for name, array in self.actor.items()}, len(self.actor) // 2 - 1
        log_std = np.s_[..., actor["shortcut"].shape[2] // 2 :]
        actor["shortcut"][log_std] = actor[f"weight_{last}"][log_std] = 0.0
        actor[f"bias_{last}"][log_std] = np.log(spread)
        return replace(self, actor=actor)

    def watch(self, feeder: Feeder) -> tuple | None:
        """What `supervised` takes after the layer. Local actors have no supervision, as nothing sees all of them."""
        if (estimator := self.estimator) is None or self.is_local:
            return None
        bus, slope = feeder.device_bus, self.voltage_model.slope
        vm_limits = np.stack([feeder.min_vm_pu, feeder.max_vm_pu])[:, bus]
        rule = local_rule(vm_limits, feeder.device_set.limits, slope[:, bus].T, estimator.resting_mvar)
        size, voltages_at = len(feeder.metering), feeder.metering.positions("vm_pu")
        # Among the values and then the estimates, where the observation to decide on is.
        observation_at, estimated = np.arange(size), estimator.targets < size
        observation_at[estimator.targets[estimated]] = len(feeder.value_names) + np.flatnonzero(estimated)
        places = size + np.arange(feeder.n_devices), voltages_at, observation_at, voltages_at[bus]
        doubt = (
            estimator.is_voltage,
            len(estimator.targets) > feeder.n_buses,
            self.safety.margin_stds,
            estimator.drift_pu,
        )
        return estimator.model, (*doubt, *places, rule)

    def policy(self, feeder: Feeder) -> tuple:
        """The scaling and the actor, as `decide` takes them."""
        features, actor, layers = self.features, self.actor, range(len(self.actor) // 2)
        projection = features.view_projection if len(features.views) else features.projection[None]
        weights = [
            projection,
            actor["shortcut"],
            *(actor[f"{kind}_{n}"] for n in layers for kind in ("bias", "weight")),
        ]
        return (
            np.stack([features.mean, features.lowest, features.highest]),
            features.mean_own + np.zeros(2 * feeder.n_devices),
            features.seen,
            feeder.metering.positions("vm_pu"),
            np.array([projection.shape[2], *(actor[f"bias_{layer}"].shape[2] for layer in layers)]),
            np.hstack([part.reshape(len(projection), -1) for part in weights], dtype=np.float32),
            self.activation == "relu",
            feeder.device_set.limits,
        )

    def layer(self, feeder: Feeder) -> tuple:
        """The safety layer, as `decide` takes it. Local actors each keep their own bus in limits."""
        model, margin_pu = self.voltage_model, np.full(feeder.n_buses, self.safety.margin_pu)
        if self.is_local and feeder.meters:  # its one reading has its meter's noise
            accuracy = np.zeros(len(feeder.value_names))
            accuracy[feeder.meters.position] = feeder.meters.accuracy
            margin_pu += self.safety.margin_stds * accuracy[feeder.metering.positions("vm_pu")]
        return (
            (LOCAL_LAYER if self.is_local else CENTRAL_LAYER) if self.safety.enabled else NO_LAYER,
            feeder.device_bus,
            model.mean_state,
            model.slope,
            model.slope_by_state.reshape(len(model.mean_state), -1),
            inverse_root(model.loss_hessian),
            float(model.move_margin),
            np.stack([feeder.min_vm_pu + margin_pu, feeder.max_vm_pu - margin_pu]),
            feeder.device_set.limits,
        )


class LearnedController:
    """The actor proposes, and the safety layer corrects.

    After each decision, `correction_mvar`, `fell_back` and `alerts` say what happened. `state` is all that it
    remembers, and zeros make it forget. With `rng`, the policy is sampled.
    """

    def __init__(self, feeder: Feeder, parts: ControllerParts, rng: np.random.Generator | None = None) -> None:
        self._feeder, self._rng, self.fell_back = feeder, rng, False
        self._proposal_mvar = self._setpoint_mvar = self._no_noise = np.zeros(feeder.n_devices)
        self._reported = self._nothing_reported = np.zeros(feeder.n_devices + 1)
        self._switched = SwitchedControl(feeder)
        self._values = np.zeros(0)
        self.use(parts)
        readings = len(parts.estimator.is_voltage) if parts.estimator else 0
        self.state = np.zeros(state_parts(readings, feeder.n_devices)["steps_lost"].stop if self._watch else 0)

    def use(self, parts: ControllerParts) -> None:
        """Go on with other parts, and the same state."""
        self._parts, self._watch = parts, parts.watch(self._feeder)
        self._arguments = np.arange(len(parts.features.seen)), parts.policy(self._feeder), parts.layer(self._feeder)

    @property
    def correction_mvar(self) -> Array:
        return self._setpoint_mvar - self._proposal_mvar

    @property
    def alerts(self) -> list[str]:
        """What is wrong now, each in a sentence."""
        if self._watch is None or self._parts.estimator is None or not len(self._values):
            return []
        return alerts_of(self._feeder, self._parts.estimator, self.state, self._values, self._reported)

    def decide_alone(self, values: Array) -> Array:
        """On a measurement's values, as if it were the first."""
        self.state[:] = 0
        return self.decide(Measurement.of(values, len(self._no_noise)))

    def decide(self, measurement: Measurement) -> Array:
        size, report = len(self._no_noise), measurement.report
        noise = self._no_noise if self._rng is None else self._rng.standard_normal(size)
        self._values = values = measurement.values
        if len(values) != len(self._feeder.value_names):
            raise InputError(
                f"The controller takes {len(self._feeder.metering)} readings and {size} set points, "
                "with NaN where there is no meter."
            )
        if self._watch is None:
            decided = decide(values[: -2 * size], values[-2 * size : -size], values[-size:], noise, *self._arguments)
            self._setpoint_mvar, self._proposal_mvar, self.fell_back = decided
            return self._setpoint_mvar
        self._reported = self._nothing_reported if report is None else self._switched.flags(report)
        self._setpoint_mvar, self._proposal_mvar, self.fell_back, self.state = supervised(
            values, self.state, self._reported, noise, *self._arguments, *self._watch
        )
        if report and self._reported[-1] and (knowledge := self._parts.knowledge):
            self.state[:] = 0  # what it has learned to doubt is of a grid that is no longer there
            opf = self._switched.opf(report, knowledge, self._parts.safety.margin_stds)
            self._setpoint_mvar = self._proposal_mvar = opf.decide(measurement)
        return self._setpoint_mvar


class LayerOnly(LearnedController):
    """The safety layer behind a fixed proposal. With idle devices, it is what the layer does without learning."""

    def __init__(self, feeder: Feeder, parts: ControllerParts, proposal_mvar: Array | None = None) -> None:
        super().__init__(feeder, parts)
        actors, (*policy, _), layer = self._arguments
        no_range = np.stack([feeder.device_set.idle if proposal_mvar is None else proposal_mvar] * 3)
        self._arguments = actors, (*policy, no_range), layer


def load_controller(path: str | Path, feeder: Feeder) -> LearnedController:
    """The controller of a pipeline checkpoint, as it was scored. Needs no torch."""
    return LearnedController(feeder, ControllerParts.load(Path(path), feeder))
