"""Readings at single instants, and the demand that explains them where no load is measured."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.readers.grids.totals import NO_TOTALS, as_totals
from voltvar.runtime.types import Array
from voltvar.simulation.family import Posterior
from voltvar.simulation.setting import Setting

NUDGE = 0.02
_LEAST_NOISE = 1e-3
_REACTIVE_NOISE, _DEVICE_NOISE = 0.03, 0.03  # beside the history's power factor, and of a plant's peak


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

    def __len__(self) -> int:
        return len(self.read)

    def select(self, rows: Any) -> Self:
        own = tuple(each[rows] for each in self.controls)
        return replace(self, read=self.read[rows], controls=own, profiles=self.profiles[rows])

    @property
    def n_hidden(self) -> int:
        feeder = self.setting.feeder
        return len(self.profile_root) + feeder.n_buses + 1 + self.loose * (feeder.n_buses + 1 + feeder.n_devices)

    @property
    def noise(self) -> Array:
        size = np.sqrt(np.nansum(np.square(self.read), axis=0) / np.isfinite(self.read).sum(axis=0).clip(1))
        return np.maximum(np.tile(self.accuracy, len(self.controls)), _LEAST_NOISE) * size + 1e-7

    def model(self, grid: Posterior) -> PowerFlow:
        return self.setting.model.with_line_scale(grid.factors(self.setting.feeder.n_lines)[0])

    def conditions(self, grid: Posterior, hidden: Array) -> Conditions:
        feeder, demand, laws = self.setting.feeder, self.setting.demand, self.setting.params.uncertainty.strays
        sizes = len(self.profile_root), feeder.n_buses, 1, feeder.n_buses, 1
        profiles, loads, source, reactive, common, devices = np.split(hidden, np.cumsum(sizes), axis=1)
        own = replace(
            demand,
            profiles=self.profiles + profiles @ self.profile_root.T,
            load_factor=grid.factors(feeder.n_lines)[1] * (1 + max(laws.load_noise, 0.02) * loads),
            source_factor=1 + max(laws.source_noise, 1e-3) * source[:, 0],
        )
        now = Conditions.of(feeder, grid.levelled(own), steps := np.arange(len(hidden)))
        if not self.loose or demand.device_mw is None:
            return now
        more_mw = _DEVICE_NOISE * np.abs(demand.device_mw).sum(axis=0) * devices
        q_mvar = now.q_mvar * (1 + _REACTIVE_NOISE * (reactive + common))
        made_mw = own.device_p_mw(steps) + more_mw
        return replace(now, p_mw=now.p_mw - feeder.at_buses(more_mw), q_mvar=q_mvar, device_p_mw=made_mw)

    def under(self, now: Conditions, controls: Array) -> tuple[Conditions, Array]:
        """The conditions at those controls' position, and their set points."""
        setpoint_mvar, position = np.hsplit(controls, [now.feeder.n_devices])
        return now.at(position if now.feeder.steppers else None), setpoint_mvar

    def predicted(self, grid: Posterior, hidden: Array | None = None) -> Array:
        now = self.conditions(grid, np.zeros((len(self), self.n_hidden)) if hidden is None else hidden)
        held, model = (self.under(now, each) for each in self.controls), self.model(grid)
        values = (as_totals(each.values(model, setpoint_mvar), self.totals) for each, setpoint_mvar in held)
        return np.hstack([each[:, self.places] for each in values])

    def by_hidden(self, grid: Posterior) -> Array:
        """The readings' slopes, at the mean demand and under usual controls.

        What one row's move changes in them is no property of all, so they are the same under each of `controls`.
        """
        first, size = self.controls[0], self.n_hidden
        usual = np.tile(first[np.abs(first - first.mean(axis=0)).sum(axis=1).argmin()], (size + 1, 1))
        nudged = replace(self, controls=(usual,), profiles=self.profiles.mean(axis=0, keepdims=True)).predicted(
            grid, NUDGE * np.eye(size + 1, size)
        )
        return np.tile((nudged[:-1] - nudged[-1]) / NUDGE, len(self.controls))

    def explained(
        self,
        grid: Posterior,
        by_hidden: Array,
        start: Array | None = None,
        rng: np.random.Generator | None = None,
        wider: float = 1.0,
    ) -> Array:
        """The most probable hidden unknowns, or with `rng` a draw of them. Their prior is so many times `wider`."""
        noise, prior, read = self.noise, np.zeros((len(self), self.n_hidden)), self.read
        if rng is not None:
            prior, read = rng.standard_normal(prior.shape), read + noise * rng.standard_normal(read.shape)
        covariance = wider * by_hidden.T @ by_hidden + np.diag(np.square(noise))
        patterns, pattern = np.unique(np.isfinite(read), return_inverse=True, axis=0)
        gains = [wider * np.linalg.solve(covariance[np.ix_(seen, seen)], by_hidden.T[seen]) for seen in patterns]
        members = np.split(np.argsort(pattern, kind="stable"), np.cumsum(np.bincount(pattern))[:-1])
        hidden = prior.copy() if start is None else start.copy()
        for _ in range(3 if start is None else 2):
            residual = np.nan_to_num(read - self.predicted(grid, hidden)) + (hidden - prior) @ by_hidden
            for rows, seen, gain in zip(members, patterns, gains, strict=True):
                hidden[rows] = prior[rows] + residual[rows][:, seen] @ gain
        return hidden


def root_of(samples: Array) -> Array:
    """Times its transpose, their covariance."""
    variance, directions = np.linalg.eigh(np.atleast_2d(np.cov(samples.T)))
    return directions * np.sqrt(variance.clip(0))
