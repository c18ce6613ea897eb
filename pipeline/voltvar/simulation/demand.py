"""The net demand at each bus and step: a net's loads and PV plants, scaled by a history."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from voltvar.config.params import StrayParams
from voltvar.errors import InputError
from voltvar.grid import Feeder
from voltvar.grid.conditions import Conditions
from voltvar.grid.correspondence import Correspondence
from voltvar.history import History
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.types import Array, Net


@dataclass(frozen=True, eq=False)
class RecordedDemand:
    """Conditions that were measured or estimated. A step is a row of them."""

    p_mw: Array
    q_mvar: Array
    source_factor: Array | float = 1.0
    device_mw: Array | None = None

    @classmethod
    def of_day(cls, now: Conditions, quarters: Array) -> Self:
        """A step is a quarter-hour of that day. One without a row has the next row."""
        whole = now.select(np.searchsorted(quarters, np.arange(STEPS_PER_DAY)).clip(max=len(quarters) - 1))
        return cls(whole.p_mw, whole.q_mvar, whole.source, whole.device_p_mw)

    def at(self, steps: Array | int) -> tuple[Array, Array]:
        return self.p_mw[steps], self.q_mvar[steps]

    def source(self, steps: Array | int) -> Array | float:
        return self.source_factor if isinstance(self.source_factor, float) else self.source_factor[steps]

    def device_p_mw(self, steps: Array | int) -> Array | None:
        return None if self.device_mw is None else self.device_mw[steps]


@dataclass(frozen=True, eq=False)
class FoldedDemand:
    """A whole circuit's demand, at the rows of its reduced circuit."""

    whole: "ProfileDemand"
    pair: Correspondence

    def at(self, steps: Array | int) -> tuple[Array, Array]:
        return self.pair.demand(*self.whole.at(steps))

    def source(self, steps: Array | int) -> Array | float:
        return self.whole.source(steps)

    def device_p_mw(self, steps: Array | int) -> Array | None:
        return self.pair.device_p_mw(self.whole.device_p_mw(steps))


@dataclass(frozen=True, eq=False)
class ProfileDemand:
    """A demand that is computed when asked for, so that it takes no more memory than its profiles.

    The loads' factors and the source's repeat after their last row.
    """

    profiles: Array  # steps × profiles
    p_mw: Array  # profiles × buses
    q_mvar: Array
    load_mva: Array | None = None  # the loads' part of those two
    device_mw: Array | None = None  # profiles × devices: what the plants at a device's bus make
    load_factor: Array | None = None  # steps × buses
    source_factor: Array | None = None
    reactive_factor: Array | None = None  # by bus: a further, lasting one on the loads' Q
    stray_share: Array | None = None  # by bus: a load that stands for many customers strays less than one does

    @classmethod
    def from_net(cls, net: Net, history: History) -> Self:
        """Scale each load's nominal power, and each `sgen`'s `peak_p_mw`, by the profile it names."""
        return cls.of(Feeder.from_net(net), history)

    @classmethod
    def of(cls, feeder: Feeder, history: History) -> Self:
        terms, names = feeder.demand_terms(), history.profiles.columns
        if ((profile := names.get_indexer(terms.profile)) < 0).any():
            raise InputError(
                f"The history has no profile {terms.profile.iloc[profile.argmin()]!r} for the element at bus "
                f"{terms.bus.iloc[profile.argmin()]}. Name one in its table's column `profile`."
            )
        totals, powers = np.zeros((4, len(names), feeder.n_buses)), terms[["p_mw", "q_mvar"]].to_numpy(float).T
        for total, power in zip(totals, [*powers, *(powers * (terms.table == "load").to_numpy(bool))], strict=True):
            np.add.at(total, (profile, terms.position), power)
        if feeder.has_groups:
            made, device_mw = feeder.group_generation, np.zeros((len(names), feeder.n_devices))
            device_mw[names.get_indexer(made.profile), made.device.to_numpy(int)] = made.p_mw
        else:
            device_mw = (totals[2] - totals[0])[:, feeder.device_bus] * feeder.generation_share
        profiles = np.ascontiguousarray(history.profiles.to_numpy())
        return cls(profiles, totals[0], totals[1], totals[2:], device_mw, stray_share=feeder.stray_share)

    def straying(self, laws: StrayParams, rng: np.random.Generator, steps: int, lasting: Array | None = None) -> Self:
        """One draw of the laws, for so many steps. `lasting` stands in for the draw of each bus's lasting factor."""
        if not laws.any and lasting is None:
            return self
        drawn = self._averaged(rng.uniform(1 - laws.load_spread, 1 + laws.load_spread, (self.p_mw.shape[1],)))
        passing = self._averaged(_wandering(rng, laws.load_noise, laws.load_correlation, steps, len(drawn)))
        source = _wandering(rng, laws.source_noise, laws.source_correlation, steps, 1)[:, 0].astype(float)
        load_factor = (drawn if lasting is None else lasting).astype(np.float32) * passing
        strayed = replace(self, load_factor=load_factor, source_factor=source)
        if not laws.reactive_spread:
            return strayed
        # It is drawn last, so that the other draws are the same with it and without.
        reactive_factor = rng.uniform(1 - laws.reactive_spread, 1 + laws.reactive_spread, len(drawn))
        return replace(strayed, reactive_factor=self._averaged(reactive_factor))

    def _averaged(self, factor: Array) -> Array:
        """From a single customer's factor to each bus's."""
        return factor if self.stray_share is None else 1 + self.stray_share.astype(factor.dtype) * (factor - 1)

    def at(self, steps: Array | int) -> tuple[Array, Array]:
        profiles = self.profiles[steps].astype(float)
        p_mw, q_mvar = profiles.dot(self.p_mw), profiles.dot(self.q_mvar)
        if self.load_factor is None or self.load_mva is None:
            return p_mw, q_mvar
        on_p = self.load_factor[steps % len(self.load_factor)]
        on_q = on_p if self.reactive_factor is None else on_p * self.reactive_factor
        return p_mw + (on_p - 1) * (profiles @ self.load_mva[0]), q_mvar + (on_q - 1) * (profiles @ self.load_mva[1])

    def load_mw(self, steps: Array | int) -> Array | None:
        if self.load_mva is None:
            return None
        factor = (
            1.0
            if self.load_factor is None
            else 1.0 + (self.load_factor[steps % len(self.load_factor)] - 1).astype(float)
        )
        return factor * (self.profiles[steps].astype(float) @ self.load_mva[0])

    def source(self, steps: Array | int) -> Array | float:
        return 1.0 if self.source_factor is None else self.source_factor[steps % len(self.source_factor)]

    def device_p_mw(self, steps: Array | int) -> Array | None:
        return None if self.device_mw is None else self.profiles[steps].astype(float) @ self.device_mw


def _wandering(rng: np.random.Generator, std: float, correlation: float, steps: int, count: int) -> Array:
    """1 + e, where each column of e is a stationary AR(1)."""
    e = rng.standard_normal((steps, count), np.float32)
    e[1:] *= np.sqrt(1 - correlation**2)
    for step in range(1, steps):
        e[step] += correlation * e[step - 1]
    return 1 + std * e
