"""A log's days on draws of what it leaves open: the grid, the meters' errors and the demand."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from voltvar.control.loop import Controller
from voltvar.estimation.instants import Instants
from voltvar.estimation.logged import instants_of
from voltvar.evaluation.advice_replay import ReplayedDay, player
from voltvar.evaluation.load_response import EXPONENTS, responding
from voltvar.grid import PowerFlow, Solution
from voltvar.grid.conditions import Conditions
from voltvar.history.series import STEPS_PER_DAY, hour_of
from voltvar.readers.logs.log import Log
from voltvar.runtime.types import Array
from voltvar.simulation.family import Posterior
from voltvar.simulation.held import held_voltages, is_followed, share_out_of_limits
from voltvar.simulation.setting import Setting

STEP_HOURS = 24 / STEPS_PER_DAY
_DRAWN_ROWS = 900  # a draw of a longer log has only some of its days
_LEAST_DRAWS_OF_A_DAY = 4
_MOST_UNKNOWNS = 20_000_000  # that the draws which are played side by side may hold together


class Draw(NamedTuple):
    """Some of the log's days on one grid, at one demand, with the controls that the controller chose there."""

    grid: Posterior
    model: PowerFlow
    rows: Array  # among the log's usable steps
    days: list[Array]  # each day's places among the `rows`
    now: Conditions
    advised: Array
    weight: float  # one over the number of draws that have these days


class _Unknowns(NamedTuple):
    grid: Posterior
    hidden: list[Array]  # for each day


@dataclass(frozen=True, eq=False)
class LoggedDays:
    """A log's usable `steps`, with a row for each. A draw has one in `stride` of the `days`, which list their rows."""

    instants: Instants
    by_hidden: Array
    steps: Array
    days: list[Array]
    n_draws: int
    stride: int

    @classmethod
    def of(cls, setting: Setting, log: Log, grid: Posterior, n_draws: int) -> Self:
        steps = np.flatnonzero(log.usable)
        instants = instants_of(setting, log).select(steps)
        days = np.split(np.arange(len(steps)), np.flatnonzero(np.diff(steps // STEPS_PER_DAY)) + 1)
        stride = int(np.clip(len(steps) // _DRAWN_ROWS, 1, n_draws // _LEAST_DRAWS_OF_A_DAY))
        return cls(instants, np.nan_to_num(instants.by_hidden(grid)), steps, days, n_draws, stride)

    @property
    def logged(self) -> Array:
        return self.instants.controls[0]

    def advised(self, grid: Posterior, controller: Controller) -> Array:
        """The controller's controls on all days, at the most probable demand."""
        advised = self.logged.copy()
        for rows in self.days:
            hidden = self.instants.select(rows).explained(grid, self.by_hidden)
            day = ReplayedDay.of(self.instants.select(rows), grid, hidden)
            advised[rows] = day.played(controller, hour_of(self.steps[rows]), _before(rows, advised))
        return advised

    def draws(self, grid: Posterior, new_controller: Callable[[], Controller], advised: Array) -> Iterator[Draw]:
        """The controller runs anew on each. Every day starts from the controls that were `advised` before it."""
        rng = np.random.default_rng(0)
        for first in range(self.stride):
            days, count = self.days[first :: self.stride], len(range(first, self.n_draws, self.stride))
            rows = np.concatenate(days)
            places = [np.searchsorted(rows, day) for day in days]
            at_once = max(_MOST_UNKNOWNS // (len(rows) * self.instants.n_hidden), 1)
            for done in range(0, count, at_once):
                drawn = [self._drawn(grid, days, rng) for _ in range(min(at_once, count - done))]
                for (own, hidden), controls in zip(
                    drawn, self._played(drawn, days, new_controller, advised), strict=True
                ):
                    now = self.instants.select(rows).conditions(own, np.concatenate(hidden))
                    yield Draw(own, self.instants.model(own), rows, places, now, controls, weight=1 / count)

    def _drawn(self, grid: Posterior, days: list[Array], rng: np.random.Generator) -> _Unknowns:
        drawn = grid.drawn(rng)
        return _Unknowns(drawn, [self.instants.select(rows).explained(drawn, self.by_hidden, rng=rng) for rows in days])

    def _played(
        self, drawn: list[_Unknowns], days: list[Array], new_controller: Callable[[], Controller], advised: Array
    ) -> Array:
        """The controls, as draws × rows × controls."""
        play, controls = player(new_controller, len(drawn)), []
        for number, rows in enumerate(days):
            replayed = [ReplayedDay.of(self.instants.select(rows), grid, hidden[number]) for grid, hidden in drawn]
            controls.append(play(replayed, hour_of(self.steps[rows]), _before(rows, advised)))
        return np.concatenate(controls, axis=1)


def _before(rows: Array, controls: Array) -> Array:
    return controls[max(rows[0] - 1, 0)]


class AtInstants(NamedTuple):
    """What some controls do at the instants of the log. The powers are NaN where the power flow fails."""

    objective_mw: Array
    loss_mw: Array
    is_out_of_limits: Array


class Held(NamedTuple):
    """What they do while they are held until the next step."""

    violation_pu: Array
    share_out_of_limits: Array
    steps_out: Array  # by bus

    @classmethod
    def stacked(cls, cases: list[Self]) -> Self:
        return cls(*map(np.stack, zip(*cases, strict=True)))


class Case(NamedTuple):
    """Some steps under some controls. The conditions have the position of the taps and banks."""

    now: Conditions
    setpoint_mvar: Array

    def solved(self, model: PowerFlow) -> Solution:
        return self.now.solve(model, self.setpoint_mvar)

    def on_each_kind_of_load(self, model: PowerFlow, logged_pu: Array) -> list["Case"]:
        """On the model's loads, and then on loads of each of the `EXPONENTS`."""
        own_pu = self.solved(model).vm_pu
        others = [responding(self.now, exponent, logged_pu, own_pu) for exponent in EXPONENTS]
        return [self, *(Case(now, self.setpoint_mvar) for now in others)]

    def at_instants(self, model: PowerFlow) -> AtInstants:
        state, curtailed_mw = self.solved(model), self.now.curtailed_mw(self.setpoint_mvar)
        is_out = share_out_of_limits(self.now.feeder.violation_pu(state.vm_pu)[None])
        return AtInstants(self.now.objective_mw(state) + curtailed_mw, state.loss_mw + curtailed_mw, is_out)

    def held(self, model: PowerFlow, steps: Array) -> Held:
        following = self.now.select(np.arange(len(steps)) + is_followed(steps))
        excursion_pu = self.now.feeder.excursion_pu(held_voltages(model, self.now, following, self.setpoint_mvar))
        violation_pu = excursion_pu.sum(axis=-1)
        steps_out = share_out_of_limits(excursion_pu).sum(axis=0)
        return Held(violation_pu.mean(axis=0), share_out_of_limits(violation_pu), steps_out)


class DrawnTotals:
    """Adds up quantities × cases × steps over draws, each of which may have only some of the steps."""

    def __init__(self, days: LoggedDays) -> None:
        self._days = days
        self._draws: list[tuple[Array, Array]] = []

    def add(self, rows: Array, counted: Array, found: Array) -> None:
        self._draws.append((rows[counted], found[..., counted]))

    @property
    def means(self) -> Array:
        """Over the draws, for each step."""
        _, first = self._draws[0]
        counts = np.zeros(len(self._days.steps))
        sums = np.zeros((*first.shape[:-1], len(counts)))
        for rows, found in self._draws:
            sums[..., rows] += found
            counts[rows] += 1
        return sums / counts.clip(1)

    @property
    def totals(self) -> Array:
        """Over the log's hours, as quantities × draws × cases. A draw's deviation is scaled from its days to all."""
        means, n_draws, stride = self.means, self._days.n_draws, self._days.stride
        apart = np.stack([(found - means[..., rows]).sum(axis=2) for rows, found in self._draws], axis=1)
        return STEP_HOURS * (means.sum(axis=2)[:, None] + stride * np.sqrt(n_draws / (n_draws - stride)) * apart)
