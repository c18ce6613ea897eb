"""The learned controller: an actor, its safety layer, and the rule for bad measurements."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from voltvar.config.params import SafetyParams
from voltvar.control.controller.alerts import alerts_of, stepper_alerts
from voltvar.control.controller.features import Features
from voltvar.control.controller.position_critic import PositionCritic
from voltvar.control.controller.reconfigured import ReconfiguredControl
from voltvar.control.controller.voltage_model import VoltageModel
from voltvar.control.decision import CENTRAL_LAYER, LOCAL_LAYER, NO_LAYER, decide
from voltvar.control.ledger import LEDGER
from voltvar.control.stepping import stepped
from voltvar.control.supervision import Kernels, finished, local_rule, prepared, state_parts, supervised
from voltvar.errors import InputError
from voltvar.estimation.estimate import screened
from voltvar.estimation.estimator import Estimator
from voltvar.estimation.knowledge import Knowledge
from voltvar.files.checkpoints import read_checkpoint
from voltvar.files.stored import check_identity, reading
from voltvar.files.tensors import prefixed, under
from voltvar.grid import Feeder
from voltvar.grid.optimise.quadratic import inverse_root
from voltvar.runtime.bound import Bound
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
    position_critic: PositionCritic | None = None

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
                PositionCritic(**stored) if (stored := under("position_critic", arrays)) else None,
            )

    def state(self) -> dict[str, Any]:
        known = {"uncertainty": self.knowledge.uncertainty.model_dump()} if self.knowledge else {}
        return {"safety": self.safety.model_dump(), "activation": self.activation} | known

    def arrays(self) -> dict[str, Array]:
        """All but the actor, which is stored with its algorithm."""
        arrays = prefixed("features", vars(self.features)) | prefixed("voltage_model", vars(self.voltage_model))
        if self.estimator:
            arrays |= {f"estimator.{each.name}": getattr(self.estimator, each.name) for each in fields(Estimator)}
        arrays |= prefixed("position_critic", vars(self.position_critic) if self.position_critic else {})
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

    def kernels(
        self, feeder: Feeder, policy: tuple, actors: Sequence[int], bind: Callable[..., Callable] = Bound
    ) -> Kernels:
        """What `supervised` takes. Local actors have no supervision, as nothing sees all of them."""
        limits, watch, steps = (self._vm_limits(feeder), feeder.device_set.limits), None, None
        if self.estimator and not self.is_local:
            own = *self._watch(feeder, self.estimator), *limits
            watch = bind(screened, self.estimator.model), bind(prepared, own), bind(finished, own)
        if self.position_critic:
            plausible = np.stack([self.features.lowest, self.features.highest])
            steps = bind(stepped, self.position_critic.stepping(feeder, plausible))
        decides = bind(decide, (np.array(actors), policy, self._layer(feeder)))
        return Kernels(decides, watch, steps, len(feeder.metering), *limits)

    def _watch(self, feeder: Feeder, estimator: Estimator) -> tuple:
        bus, slope = feeder.device_bus, self.voltage_model.slope
        rule = local_rule(feeder.device_vm_limits, feeder.device_set.limits, slope[:, bus].T, estimator.resting_mvar)
        size, voltages_at = len(feeder.metering), feeder.metering.positions("vm_pu")
        # Among the values and then the estimates, where the observation to decide on is.
        observation_at, estimated = np.arange(size), estimator.targets < size
        observation_at[estimator.targets[estimated]] = len(feeder.value_names) + np.flatnonzero(estimated)
        doubt = len(estimator.targets) > feeder.n_buses, self.safety.margin_stds, estimator.drift_pu
        return doubt, (voltages_at, observation_at, voltages_at[bus]), rule

    def state_layout(self, feeder: Feeder) -> dict[str, slice]:
        readings = len(self.estimator.is_voltage) if self.estimator and not self.is_local else None
        return state_parts(readings, feeder.n_devices, len(feeder.steppers) if self.position_critic else 0)

    @property
    def move_price_mw(self) -> float:
        return float(self.position_critic.price_mw) if self.position_critic else 0.0

    @property
    def _projection(self) -> Array:
        return self.features.view_projection if self.is_local else self.features.projection[None]

    @property
    def weights(self) -> Array:
        """A row for each actor, as `decide` takes them."""
        layers = (self.actor[f"{kind}_{n}"] for n in range(len(self.actor) // 2) for kind in ("bias", "weight"))
        parts = self._projection, self.actor["shortcut"], *layers
        return np.hstack([part.reshape(len(parts[0]), -1) for part in parts], dtype=np.float32)

    def policy(self, feeder: Feeder, weights: Array | None = None, ranges: Array | None = None) -> tuple:
        """The scaling and the actor, as `decide` holds them. It proposes within the `ranges`, or else the devices'."""
        features, layers = self.features, range(len(self.actor) // 2)
        return (
            np.stack([features.mean, features.lowest, features.highest]),
            features.mean_own + np.zeros(2 * feeder.n_devices),
            features.seen,
            feeder.metering.positions("vm_pu"),
            np.array([self._projection.shape[2], *(self.actor[f"bias_{layer}"].shape[2] for layer in layers)]),
            self.weights if weights is None else weights,
            self.activation == "relu",
            feeder.device_set.limits if ranges is None else ranges,
        )

    def _layer(self, feeder: Feeder) -> tuple:
        model = self.voltage_model
        return (
            (LOCAL_LAYER if self.is_local else CENTRAL_LAYER) if self.safety.enabled else NO_LAYER,
            feeder.device_bus,
            model.mean_state,
            model.slope,
            model.slope_by_state.reshape(len(model.mean_state), -1),
            inverse_root(model.loss_hessian),
            float(model.move_margin),
            np.maximum(model.slope[np.arange(feeder.n_devices), feeder.device_bus], 1e-9),
        )

    def _vm_limits(self, feeder: Feeder) -> Array:
        """The safety layer's. Local actors each keep their own bus in limits."""
        margin_pu = np.full(feeder.n_buses, self.safety.margin_pu)
        if self.is_local and feeder.meters:  # its one reading has its meter's noise
            accuracy = np.zeros(len(feeder.value_names))
            accuracy[feeder.meters.position] = feeder.meters.accuracy
            margin_pu += self.safety.margin_stds * accuracy[feeder.metering.positions("vm_pu")]
        vm_limits = np.stack([feeder.min_vm_pu, feeder.max_vm_pu])
        if self.is_local:
            vm_limits[:, feeder.device_bus] = feeder.device_vm_limits
        return vm_limits + np.outer([1, -1], margin_pu)


class LearnedController:
    """The position critic moves the steppers, the actor proposes the set points, and the safety layer corrects them.

    After each decision, `position` is where the steppers are to go, and `correction_mvar`, `fell_back` and `alerts`
    say what happened. `state` is all that it remembers, and zeros make it forget. With `rng`, the policy is sampled.
    """

    _ranges: Array | None = None

    def __init__(self, feeder: Feeder, parts: ControllerParts, rng: np.random.Generator | None = None) -> None:
        self._feeder, self._rng, self.fell_back = feeder, rng, False
        self._proposal_mvar = self._setpoint_mvar = self._no_noise = np.zeros(feeder.n_devices)
        self._reported = self._nothing_reported = np.zeros(feeder.n_devices + 1)
        self._reconfigured, self._layout = ReconfiguredControl(feeder), parts.state_layout(feeder)
        self._values, self._hour = np.zeros(0), np.zeros(1)
        self._parts, self._weights = parts, parts.weights
        policy = parts.policy(feeder, self._weights, self._ranges)
        self._kernels = parts.kernels(feeder, policy, range(len(self._weights)))
        self.state = np.zeros(max((part.stop for part in self._layout.values()), default=0))
        self._shapes = (len(feeder.value_names),), self.state.shape
        self.position: Array | None = None

    @property
    def moves_steppers(self) -> bool:
        return self._kernels.stepped is not None

    def use_actor(self, parts: ControllerParts) -> None:
        self._weights[:] = parts.weights

    def forget_faults(self) -> None:
        """All of the state but its ledger."""
        self.state[: self._layout[LEDGER[0]].start if self.moves_steppers else None] = 0

    @property
    def correction_mvar(self) -> Array:
        return self._setpoint_mvar - self._proposal_mvar

    @property
    def alerts(self) -> list[str]:
        """What is wrong now, each in a sentence."""
        feeder, state = self._feeder, {name: self.state[part] for name, part in self._layout.items()}
        found = stepper_alerts(feeder, state) if self.moves_steppers else []
        if self._kernels.watch is None or self._parts.estimator is None or not len(self._values):
            return found
        return alerts_of(feeder, self._parts.estimator, state, self._values, self._reported) + found

    def decide_rows(self, values: Array, hours: Array, states: Array | None = None) -> tuple[Array, Any, Array]:
        """Set points, positions or `None`, and next states, for rows of values that each have a state of their own.

        Without `states`, each is decided as if it were the first. The policy is not sampled.
        """
        states = np.zeros((len(values), len(self.state))) if states is None else states
        self._require_shapes(values.shape[1:], states.shape[1:])
        rows = zip(*(np.array(each, float, order="C") for each in (values, hours.reshape(-1, 1), states)), strict=True)
        reported, noise, kernels = self._nothing_reported, self._no_noise, self._kernels
        decided = [supervised(row, hour, state, reported, noise, kernels) for row, hour, state in rows]
        setpoints, _, _, positions, next_states = zip(*decided, strict=True)
        return np.array(setpoints), np.array(positions) if self.moves_steppers else None, np.array(next_states)

    def decide(self, measurement: Measurement) -> Array:
        report, state = measurement.report, np.ascontiguousarray(self.state, float)
        noise = self._no_noise if self._rng is None else self._rng.standard_normal(len(self._no_noise))
        self._values = values = measurement.values
        self._require_shapes(values.shape, state.shape)
        self._hour[0] = np.nan if measurement.hour is None else measurement.hour
        self._reported = self._reconfigured.flags(report) if report and self._kernels.watch else self._nothing_reported
        self._setpoint_mvar, self._proposal_mvar, self.fell_back, self.position, self.state = supervised(
            values, self._hour, state, self._reported, noise, self._kernels
        )
        if report and self._reported[-1] and (knowledge := self._parts.knowledge):
            self.forget_faults()  # what it doubts is of a grid that is no longer there
            opf = self._reconfigured.opf(report, knowledge, self._parts.safety.margin_stds)
            self._setpoint_mvar = self._proposal_mvar = opf.decide(measurement, self.position)
        return self._setpoint_mvar

    def _require_shapes(self, of_values: tuple, of_state: tuple) -> None:
        """The kernels check none."""
        if of_state != self._shapes[1]:
            raise InputError(f"The controller's state has the shape {self._shapes[1]}, not {of_state}. Start at zeros.")
        if of_values != self._shapes[0]:
            feeder = self._feeder
            raise InputError(
                f"The controller takes {len(feeder.metering)} readings and {feeder.n_devices} set points, with NaN "
                "where there is no meter."
                + f" It also takes a `position` of {len(feeder.steppers)} numbers."
                * bool(feeder.steppers)
            )


class LayerOnly(LearnedController):
    """The safety layer behind a fixed proposal, with only the moves that the limits need.

    With idle devices, it is what the layer does without learning.
    """

    def __init__(self, feeder: Feeder, parts: ControllerParts, proposal_mvar: Array | None = None) -> None:
        critic = parts.position_critic and replace(parts.position_critic, last=0 * parts.position_critic.last)
        self._ranges = np.array([feeder.device_set.idle if proposal_mvar is None else proposal_mvar] * 3, float)
        super().__init__(feeder, replace(parts, position_critic=critic))


def load_controller(path: str | Path, feeder: Feeder) -> LearnedController:
    """The controller of a pipeline checkpoint, as it was scored. Needs no torch."""
    return LearnedController(feeder, ControllerParts.load(Path(path), feeder))
