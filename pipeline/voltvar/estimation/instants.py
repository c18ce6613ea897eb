"""Readings at single instants, and the demand that explains them where no load is measured."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.readers.grids.totals import NO_TOTALS, as_totals
from voltvar.runtime.types import Array
from voltvar.simulation.family import Posterior
from voltvar.simulation.setting import Setting

NUDGE = 0.02  # the step of a finite difference, in standard deviations
_LEAST_NOISE = 1e-3  # of a meter, as a share of its usual reading
_LEAST_LOAD_NOISE = 0.02
_LEAST_SOURCE_NOISE = 1e-3
_REACTIVE_NOISE = 0.03  # beside the history's power factor
_DEVICE_NOISE = 0.03  # of a plant's peak


class _Hidden(NamedTuple):
    """The parts of the hidden unknowns, in the order of their vector. Only `loose` instants have the last three."""

    profiles: Any
    loads: Any  # each one's passing factor
    source: Any
    reactive: Any  # each load's reactive power
    all_reactive: Any  # that of all loads together
    devices: Any  # each one's active power


def split_controls(feeder: Feeder, controls: Array) -> tuple[Array, Array]:
    """The set points and the positions in some rows of controls."""
    is_setpoint = np.isin(feeder.places.controls, feeder.places.setpoint_mvar)
    return np.compress(is_setpoint, controls, axis=1), np.compress(~is_setpoint, controls, axis=1)


def resting_controls(feeder: Feeder) -> Array:
    """Idle devices, and the taps and banks where they start."""
    return np.append(feeder.device_set.idle, feeder.steppers.start)


@dataclass(frozen=True, eq=False)
class Instants:
    """A row has one demand, and readings at `places` under each of `controls`: the set points, and then the position.

    Its *hidden* unknowns are standard normal: the profiles, each load's passing factor and the source's. If the feeder
    is `loose`, each load's reactive power and each device's active power have one as well.
    """

    setting: Setting
    places: Array
    accuracy: Array
    read: Array  # with NaN for what is missing
    controls: tuple[Array, ...]
    profiles: Array  # that the history would expect
    profile_root: Array  # of their covariance
    loose: bool = False
    totals: Array = field(default_factory=NO_TOTALS.copy)  # the places that share a three-phase total
    drift_covariance: Array | float = 0.0  # that the columns of `read` have because a row's demand does not stand still

    def __len__(self) -> int:
        return len(self.read)

    def select(self, rows: Any) -> Self:
        own = tuple(each[rows] for each in self.controls)
        return replace(self, read=self.read[rows], controls=own, profiles=self.profiles[rows])

    @property
    def n_hidden(self) -> int:
        return sum(self._hidden_sizes)

    @property
    def noise(self) -> Array:
        """The standard deviation of each column of `read`."""
        count = np.isfinite(self.read).sum(axis=0).clip(1)
        usual_size = np.sqrt(np.nansum(np.square(self.read), axis=0) / count)
        return np.maximum(np.tile(self.accuracy, len(self.controls)), _LEAST_NOISE) * usual_size + 1e-7

    def covariance(self, by_hidden: Array, wider: float) -> Array:
        """That of a row of `read` on a known grid, if the hidden unknowns' variance counts so many times."""
        return wider * by_hidden.T @ by_hidden + np.diag(np.square(self.noise)) + self.drift_covariance

    def drifting(self, grid: Posterior, profile_changes: Array, way: float) -> Self:
        """With the last of its readings taken this share of the way to the next step's load, sun and source.

        `profile_changes` are rows of the history's changes from one step to the next.
        """
        laws = self.setting.params.uncertainty.strays
        last = self.by_hidden(grid)
        last[:, : -len(self.places)] = 0.0
        *parts, _ = np.split(last, np.cumsum(self._hidden_sizes))
        slopes = _Hidden(*parts)
        hidden_changes = np.linalg.pinv(self.profile_root, rcond=1e-6) @ root_of(profile_changes)
        # From one step to the next, a standard AR(1) changes with a variance of 2 (1 - its correlation).
        root = np.vstack(
            [
                hidden_changes.T @ slopes.profiles,
                np.sqrt(2 * (1 - laws.load_correlation)) * slopes.loads,
                np.sqrt(2 * (1 - laws.source_correlation)) * slopes.source,
            ]
        )
        return replace(self, drift_covariance=np.nan_to_num(way**2 * root.T @ root))

    def model(self, grid: Posterior) -> PowerFlow:
        return self.setting.model.with_line_scale(grid.line_scale(self.setting.feeder.n_lines))

    def conditions(self, grid: Posterior, hidden: Array) -> Conditions:
        """Each row's demand and source, for these values of its hidden unknowns."""
        feeder, demand, laws = self.setting.feeder, self.setting.demand, self.setting.params.uncertainty.strays
        *parts, _ = np.split(hidden, np.cumsum(self._hidden_sizes), axis=1)
        unknowns, steps = _Hidden(*parts), np.arange(len(hidden))
        passing = 1 + max(laws.load_noise, _LEAST_LOAD_NOISE) * unknowns.loads
        own = replace(
            demand,
            profiles=self.profiles + unknowns.profiles @ self.profile_root.T,
            load_factor=grid.factors(feeder.n_lines).loads * passing,
            source_factor=1 + max(laws.source_noise, _LEAST_SOURCE_NOISE) * unknowns.source.ravel(),
        )
        now = Conditions.of(feeder, grid.levelled(own), steps)
        if not self.loose or demand.device_mw is None:
            return now
        more_mw = _DEVICE_NOISE * np.abs(demand.device_mw).sum(axis=0) * unknowns.devices
        q_mvar = now.q_mvar * (1 + _REACTIVE_NOISE * (unknowns.reactive + unknowns.all_reactive))
        made_mw = own.device_p_mw(steps) + more_mw
        return replace(now, p_mw=now.p_mw - feeder.at_buses(more_mw), q_mvar=q_mvar, device_p_mw=made_mw)

    @staticmethod
    def under(now: Conditions, controls: Array) -> tuple[Conditions, Array]:
        """The conditions at those controls' position, and their set points."""
        setpoint_mvar, position = split_controls(now.feeder, controls)
        return now.at(position if now.feeder.steppers else None), setpoint_mvar

    def predicted(self, grid: Posterior, hidden: Array | None = None) -> Array:
        """What the meters would read on the most probable grid, in the form of `read`."""
        now = self.conditions(grid, np.zeros((len(self), self.n_hidden)) if hidden is None else hidden)
        model, readings = self.model(grid), []
        for controls in self.controls:
            held, setpoint_mvar = self.under(now, controls)
            readings.append(as_totals(held.values(model, setpoint_mvar), self.totals)[:, self.places])
        return np.hstack(readings) * np.tile(grid.meter_factors(self.places), len(self.controls))

    def at_mean_demand(self, controls: Array) -> Self:
        """For predictions alone: an instant for each row of these controls."""
        return replace(self, controls=(controls,), profiles=self.profiles.mean(axis=0, keepdims=True))

    def by_hidden(self, grid: Posterior) -> Array:
        """The readings' slopes by each hidden unknown, at the mean demand and under usual controls.

        What one row's move changes in them is no property of all, so they are the same under each of `controls`.
        """
        first, *_ = self.controls
        usual = first[np.abs(first - first.mean(axis=0)).sum(axis=1).argmin()]
        nudges = np.vstack([NUDGE * np.eye(self.n_hidden), np.zeros(self.n_hidden)])
        *nudged, unmoved = self.at_mean_demand(np.tile(usual, (len(nudges), 1))).predicted(grid, nudges)
        return np.tile((np.array(nudged) - unmoved) / NUDGE, len(self.controls))

    def explained(
        self,
        grid: Posterior,
        by_hidden: Array,
        start: Array | None = None,
        rng: np.random.Generator | None = None,
        wider: float = 1.0,
    ) -> Array:
        """The most probable hidden unknowns, or with `rng` a draw of them. Their prior is so many times `wider`."""
        noise, read = self.noise, self.read
        prior = np.zeros((len(self), self.n_hidden))
        if rng is not None:
            prior = rng.standard_normal(prior.shape)
            read = read + noise * rng.standard_normal(read.shape)
        covariance = self.covariance(by_hidden, wider)

        # The rows that lack the same readings share one gain.
        patterns, pattern = np.unique(np.isfinite(read), return_inverse=True, axis=0)
        gains = [wider * np.linalg.solve(covariance[np.ix_(seen, seen)], by_hidden.T[seen]) for seen in patterns]
        members = [np.flatnonzero(pattern == number) for number in range(len(patterns))]

        hidden = prior.copy() if start is None else start.copy()
        for _ in range(3 if start is None else 2):  # steps of Gauss-Newton
            residual = np.nan_to_num(read - self.predicted(grid, hidden)) + (hidden - prior) @ by_hidden
            for rows, seen, gain in zip(members, patterns, gains, strict=True):
                hidden[rows] = prior[rows] + residual[rows][:, seen] @ gain
        return hidden

    @property
    def _hidden_sizes(self) -> _Hidden:
        feeder = self.setting.feeder
        sizes = _Hidden(len(self.profile_root), feeder.n_buses, source=1, reactive=0, all_reactive=0, devices=0)
        return (
            sizes._replace(reactive=feeder.n_buses, all_reactive=1, devices=feeder.n_devices) if self.loose else sizes
        )


def root_of(samples: Array) -> Array:
    """Times its transpose, their covariance."""
    variance, directions = np.linalg.eigh(np.atleast_2d(np.cov(samples.T)))
    return directions * np.sqrt(variance.clip(0))
