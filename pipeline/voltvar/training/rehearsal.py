"""Stretches of stage one's days on the twin, under the controller as it stands.

Measured days alone cover few seasons and, with narrow exploration, few actions. An actor also shapes what it sees,
through its last set points, so it must learn on the states that it brings about itself.
"""

from collections.abc import Iterator

import numpy as np

from voltvar.control.learned import ControllerParts, LearnedController
from voltvar.grid import PowerFlow
from voltvar.grid.opf import optimal_schedule
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement
from voltvar.simulation.dataset import scattered, simulate_moves
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions

_MODELS, _STRETCHES, _STEPS, _SETTLING = 4, 192, 4, 2
# Noise, as shares of the half range: on the set points that carry over, and on the moves that the critics learn from.
_DRIFT, _PROBE = (0.0005, 0.005), (0.01, 0.15)
_AT_LIMIT = 0.98
_HARD_SHARE, _NEAR_PU = 0.6, 0.002


class Rehearsal:
    """The few steps that would break the limits decide the scores, so they come up more often."""

    def __init__(self, setting: Setting, family: ModelFamily) -> None:
        self._setting, self._family, self._days = setting, family, setting.history.days("pretrain")
        feeder, beyond_pu = setting.feeder, []
        for day in self._days:
            p_mw, q_mvar = setting.demand.at(day)
            vm_pu = family.model.solve(p_mw, q_mvar - feeder.at_buses(feeder.device_set.idle)).vm_pu
            live = feeder.min_vm_pu > 0
            beyond_pu.append([(feeder.min_vm_pu - vm_pu)[:, live].max(axis=1), (vm_pu - feeder.max_vm_pu).max(axis=1)])
        hardness = (np.nan_to_num(np.hstack(beyond_pu)) + _NEAR_PU).clip(0) + 1e-12
        hardness /= hardness.sum(axis=1, keepdims=True) ** 0.5  # the rarer of too low and too high is not drowned
        hardness = (hardness.sum(axis=0) / hardness.sum()).reshape(self._days.shape)
        self._chance = (1 - _HARD_SHARE) / self._days.size + _HARD_SHARE * _ahead(hardness, 1)  # to start a stretch
        self._weight = 1 / (self._days.size * _ahead(self._chance, -1))

    def moves(self, parts: ControllerParts, rng: np.random.Generator) -> Iterator[tuple[Transitions, Array]]:
        """A piece for each of a few copies of the model, with the weights that undo its choice of steps."""
        feeder, demand = self._setting.feeder, self._setting.demand
        controller, count = LearnedController(feeder, parts), min(_STRETCHES, self._days.size // _STEPS // _MODELS)
        for number in range(_MODELS):
            model = self._family.draw(rng)
            day, first = np.divmod(rng.choice(self._days.size, count, p=self._chance.ravel()), STEPS_PER_DAY)
            quarters = (first + np.arange(-_SETTLING, _STEPS)[:, None]) % STEPS_PER_DAY
            previous, chosen = [np.tile(feeder.device_set.idle, (count, 1))], []
            for steps in self._days[day, quarters]:
                p_mw, q_mvar = demand.at(steps)
                readings = feeder.metering.read(model.solve(p_mw, q_mvar - feeder.at_buses(previous[-1])))
                chosen.append(np.array([*map(controller.decide, map(Measurement, readings, previous[-1]))]))
                previous.append(scattered(feeder, chosen[-1], *_DRIFT, rng))
            steps, weight = (each[day, quarters[_SETTLING:]].ravel() for each in (self._days, self._weight))
            before, after = np.vstack(previous[_SETTLING:-1]), np.vstack(chosen[_SETTLING:])
            probes, safest = (
                scattered(feeder, after, *_PROBE, rng),
                self._safest(model, steps, after, len(parts.features.views) > 0),
            )
            yield simulate_moves(feeder, model, demand, steps, before, probes, safest, number), weight

    def _safest(self, model: PowerFlow, steps: Array, setpoints: Array, local: bool) -> Array:
        """Set points with the least violation that the actors can be held to. Only a violation takes an OPF.

        Once the device nearest to a violation is at its limit, other local actors cannot see what is missing.
        A higher λ would not mend that, and would cost loss at every other step.
        """
        feeder, (p_mw, q_mvar), safest = self._setting.feeder, self._setting.demand.at(steps), setpoints.copy()
        net_mvar = q_mvar - feeder.at_buses(setpoints)
        rows = ~(feeder.violation_pu(model.solve(p_mw, net_mvar).vm_pu) <= 0)
        for row in np.flatnonzero(rows) if local else ():
            vm_pu, slope, *_ = model.linearise(p_mw[row], net_mvar[row], feeder.device_bus)
            nearest = slope[bus := feeder.excursion_pu(vm_pu).argmax()].argmax()
            way = np.sign(feeder.min_vm_pu[bus] - vm_pu[bus])
            rows[row] = not way * feeder.to_unit(setpoints[row])[nearest] > _AT_LIMIT
        safest[rows] = optimal_schedule(feeder, model, p_mw[rows], q_mvar[rows], tolerance=0.01)
        return safest


def _ahead(by_step: Array, direction: int) -> Array:
    """The mean over a stretch that starts at each step, or with −1 over one that ends there. A day wraps around."""
    return np.mean([np.roll(by_step, -direction * offset, axis=1) for offset in range(_STEPS)], axis=0)
