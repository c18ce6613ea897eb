"""The net demand at each bus and step: a net's loads and PV plants, scaled by a history."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import pandas as pd

from voltvar.errors import InputError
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
        """Scale each load's nominal power, and each `sgen`'s `peak_p_mw`, by the profile it names.

        A net with a table `demand` has all of it there, with generation negative.
        """
        names = history.profiles.columns
        p_mw, q_mvar = np.zeros((2, len(names), len(net.bus)))

        def add(total: Array, table: pd.DataFrame, power: pd.Series) -> None:
            power = power * table.scaling * table.in_service
            table, power = table[power != 0], power[power != 0]
            wanted = table.reindex(columns=["profile"]).profile
            profile = names.get_indexer(wanted)
            if (profile < 0).any():
                raise InputError(
                    f"The history has no profile {wanted.iloc[profile.argmin()]!r} for the element at bus "
                    f"{table.bus.iloc[profile.argmin()]}. Name one in its table's column `profile`."
                )
            np.add.at(total, (profile, net.bus.index.get_indexer(table.bus)), power.to_numpy(float))

        loads = net.demand.assign(scaling=1.0, in_service=True) if "demand" in net else net.load
        add(p_mw, loads, loads.p_mw)
        add(q_mvar, loads, loads.q_mvar)
        if "demand" not in net:
            add(p_mw, net.sgen, -net.sgen.peak_p_mw)
        return cls(np.ascontiguousarray(history.profiles.to_numpy()), p_mw, q_mvar)

    def at(self, steps: Array | int) -> tuple[Array, Array]:
        profiles = self.profiles[steps].astype(float)
        return profiles @ self.p_mw, profiles @ self.q_mvar
