"""Stretches of stage one's days on the twin, under the controller as it stands.

Measured days alone cover few seasons and, with narrow exploration, few actions. An actor also shapes what it sees,
through its last set points, so it must learn on the states that it brings about itself.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.opf import best_schedule
from voltvar.grid.optimise.planning import explored
from voltvar.history.series import STEPS_PER_DAY, hour_of
from voltvar.runtime.rows import joined, mapped
from voltvar.runtime.types import Array
from voltvar.simulation.calibrated import CalibratedModel
from voltvar.simulation.dataset import scattered, simulate_moves
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions
from voltvar.training.closed_loop import Episodes, Handover, LoopState, Trace, columns_of, play, steps_of

_MODELS = 4
_STRETCHES = 192  # on each model
_STEPS = 4  # of a stretch
_PROBE = (0.01, 0.15)  # the least and most noise on the moves that the critics learn from, as shares of the half range
_PROFILE_NOISE = 0.06
_MOVED_SHARE = 0.02  # of the days on which local actors meet a moved substation
_MOVED_PU = 0.025
_AT_LIMIT = 0.02  # of a device's half range: so near to an end of its range, it has no more to give
_HARD_SHARE = 0.6  # of the stretches, those that are chosen by how far they would break the limits
_NEAR_PU = 0.002  # a step so near to a limit begins to count as hard


class _Settling(NamedTuple):
    steps: int  # before a stretch
    drift: tuple[float, float]  # the noise on the set points that carry over, as in `_PROBE`


_CENTRAL = _Settling(steps=2, drift=(0.001, 0.2))
_LOCAL = _Settling(steps=8, drift=(0.0005, 0.005))  # local actors take longer, as they answer each other


class _Stretches(NamedTuple):
    """Those on one copy of the model."""

    episodes: Episodes
    start: Handover
    weight: Array  # for each step after the settling, and each stretch


class Rehearsal:
    """The few steps that would break the limits decide the scores, so they come up more often."""

    def __init__(self, setting: Setting, twin: CalibratedModel) -> None:
        self._setting, self._family, self._days = setting, twin.family, setting.history.days("pretrain")
        self._stretches = min(int(setting.effort * _STRETCHES), self._days.size // _STEPS // _MODELS)
        self._meter_errors = twin.family.meter_errors(setting.feeder)
        hardness = _hardness(setting, twin.model, self._days)
        self._chance = (1 - _HARD_SHARE) / self._days.size + _HARD_SHARE * _ahead(hardness, 1)  # to start a stretch
        self._weight = 1 / (self._days.size * _ahead(self._chance, -1))

    @property
    def size(self) -> int:
        """The rows of all pieces of `moves`."""
        return _MODELS * _STEPS * self._stretches

    def moves(self, parts: ControllerParts, rng: np.random.Generator) -> Iterator[tuple[Transitions, Array]]:
        """A piece for each of a few copies of the model, with the weights that undo its choice of steps."""
        feeder, settling = self._setting.feeder, _LOCAL if parts.is_local else _CENTRAL
        controller = LearnedController(feeder, parts.for_simulation(feeder))
        drawn = [self._drawn(parts, settling.steps, rng) for _ in range(_MODELS)]
        groups = [stretches.episodes for stretches in drawn]
        forgotten = controller.blank_memory(_MODELS * self._stretches)

        def drifted(state: LoopState) -> LoopState:
            """Set points that jump would look like faults, so each step is decided as if it were the first."""
            return LoopState(scattered(feeder, state.setpoint_mvar, *settling.drift, rng), state.position, forgotten)

        trace, _ = play(feeder, controller, groups, joined([stretches.start for stretches in drawn]), drifted)
        for number, (stretches, own) in enumerate(zip(drawn, columns_of(groups), strict=True)):
            moves = self._probed(stretches.episodes, steps_of(trace, own), number, parts.is_local, rng)
            yield moves, stretches.weight.ravel()

    def _drawn(self, parts: ControllerParts, settling_steps: int, rng: np.random.Generator) -> _Stretches:
        feeder, count = self._setting.feeder, self._stretches
        model, demand = self._family.draw_with(self._varied(rng), rng)
        day, first = np.unravel_index(rng.choice(self._days.size, count, p=self._chance.ravel()), self._days.shape)
        quarters = (first + np.arange(-settling_steps, _STEPS)[:, None]) % STEPS_PER_DAY
        steps = self._days[day, quarters]
        if parts.is_local:
            demand = self._with_source_moved(demand, day, rng)
        start = Handover.at_rest(feeder, count)
        if parts.position_critic:
            start = start._replace(position=explored(Conditions.of(feeder, demand, steps[0]), model, rng).position)
        noise = rng.standard_normal((*steps.shape, len(feeder.meters.position))) if feeder.meters else None
        weight = self._weight[day, quarters[-_STEPS:]]
        episodes = Episodes(model, demand, steps, hour_of(steps), noise, meter_errors=self._meter_errors)
        return _Stretches(episodes, start, weight)

    def _probed(
        self, episodes: Episodes, trace: Trace, number: int, local: bool, rng: np.random.Generator
    ) -> Transitions:
        """The steps after the settling, each with a move to somewhere near the set points that were chosen."""
        feeder, model, demand = self._setting.feeder, episodes.model, episodes.demand
        steps, kept = mapped(lambda by_step: np.concatenate(by_step[-_STEPS:]), (episodes.steps, trace))
        now = Conditions.of(feeder, demand, steps, kept.position)
        safest = _safest(now, model, kept.setpoint_mvar, local)
        previous = now.executed(kept.previous_mvar)
        tried = now.range_mvar.clip(scattered(feeder, kept.setpoint_mvar, *_PROBE, rng))
        return simulate_moves(feeder, model, demand, steps, previous, tried, safest, number, kept.position)

    def _varied(self, rng: np.random.Generator) -> ProfileDemand:
        """Each profile a little larger or smaller, since the days to come hold peaks that these do not."""
        demand = self._setting.demand
        factor = np.exp(_PROFILE_NOISE * rng.standard_normal((len(demand.p_mw), 1)))
        scaled = {name: factor * getattr(demand, name) for name in ("p_mw", "q_mvar", "load_mva", "device_mw")}
        return replace(demand, **scaled)

    def _with_source_moved(self, demand: ProfileDemand, days: Array, rng: np.random.Generator) -> ProfileDemand:
        """On a few days. A local actor would otherwise take such a move for a change of load."""
        source = demand.source(np.arange(len(demand.profiles))) + np.zeros(len(demand.profiles))
        moved = days[rng.random(len(days)) < _MOVED_SHARE]
        source[self._days[moved]] += rng.uniform(-_MOVED_PU, _MOVED_PU, (len(moved), 1))
        return replace(demand, source_factor=source)


def _hardness(setting: Setting, model: PowerFlow, days: Array) -> Array:
    """For each step of each day, its share in how far idle devices would leave the voltages out of limits."""
    feeder, beyond_pu = setting.feeder, []
    is_live = feeder.min_vm_pu > 0
    for day in days:
        p_mw, q_mvar = setting.demand.at(day)
        vm_pu = model.solve(p_mw, q_mvar - feeder.at_buses(feeder.device_set.idle)).vm_pu
        too_low_pu = (feeder.min_vm_pu - vm_pu)[:, is_live].max(axis=1)
        too_high_pu = (vm_pu - feeder.max_vm_pu).max(axis=1)
        beyond_pu.append([too_low_pu, too_high_pu])
    hardness = (np.nan_to_num(np.hstack(beyond_pu)) + _NEAR_PU).clip(0) + 1e-12
    hardness /= hardness.sum(axis=1, keepdims=True) ** 0.5  # the rarer of too low and too high is not drowned
    return (hardness.sum(axis=0) / hardness.sum()).reshape(days.shape)


def _safest(conditions: Conditions, model: PowerFlow, setpoints: Array, local: bool) -> Array:
    """Set points with the least violation that the actors can be held to. Only a violation takes an OPF.

    Once the device nearest to a violation is at its limit, other local actors cannot see what is missing.
    A higher λ would not mend that, and would cost loss at every other step.
    """
    feeder, safest = conditions.feeder, setpoints.copy()
    vm_pu = conditions.solve(model, setpoints).vm_pu
    rows, idle = ~(feeder.violation_pu(vm_pu) <= 0), np.zeros(feeder.n_buses)
    if local:
        bus = feeder.excursion_pu(vm_pu).argmax(axis=1)
        nearest = model.linearise(idle, idle, feeder.device_bus).sensitivity_pu_per_mvar[bus].argmax(axis=1)
        way = np.sign(feeder.min_vm_pu[bus] - np.take_along_axis(vm_pu, bus[:, None], 1)[:, 0])
        lowest, highest = conditions.range_mvar
        room = np.where(way[:, None] > 0, highest - setpoints, setpoints - lowest) / feeder.half_range_mvar
        rows &= ~(np.take_along_axis(room, nearest[:, None], 1)[:, 0] < _AT_LIMIT)
    safest[rows] = best_schedule(conditions.select(rows), model, tolerance=0.01)
    return safest


def _ahead(by_step: Array, direction: int) -> Array:
    """The mean over a stretch that starts at each step, or with −1 over one that ends there. A day wraps around."""
    return np.mean([np.roll(by_step, -direction * offset, axis=1) for offset in range(_STEPS)], axis=0)
