"""The net demand at each bus and step: a net's loads and PV plants, scaled by a history."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from voltvar.errors import InputError
from voltvar.grid import Feeder
from voltvar.history import History
from voltvar.runtime.types import Array, Net


class Demand(Protocol):
    def at(self, steps: Array | int) -> tuple[Array, Array]:
        """Load less PV per bus, in MW and MVAr, without the devices' set points."""


@dataclass(frozen=True, eq=False)
class RecordedDemand:
    """A demand that was measured: steps × buses."""

    p_mw: Array
    q_mvar: Array

    def at(self, steps: Array | int) -> tuple[Array, Array]:
        return self.p_mw[steps], self.q_mvar[steps]


@dataclass(frozen=True, eq=False)
class ProfileDemand:
    """A demand that is computed when asked for, so that it takes no more memory than its profiles."""

    profiles: Array  # steps × profiles
    p_mw: Array  # profiles × buses
    q_mvar: Array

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
        p_mw, q_mvar = np.zeros((2, len(names), feeder.n_buses))
        for total, power in ((p_mw, terms.p_mw), (q_mvar, terms.q_mvar)):
            np.add.at(total, (profile, terms.position), power.to_numpy(float))
        return cls(np.ascontiguousarray(history.profiles.to_numpy()), p_mw, q_mvar)

    def at(self, steps: Array | int) -> tuple[Array, Array]:
        profiles = self.profiles[steps].astype(float)
        return profiles @ self.p_mw, profiles @ self.q_mvar
