"""Tap changers and capacitor banks: the devices that move in steps, and wear with each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from voltvar.runtime.types import Array, Net

POSITION_COLUMNS = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
# Of a net's table `steppers`, which has a row for each element. Transformers in parallel share a `stepper`, and each
# stands at `offset` + `sign` × its position. Its own control holds the voltage of `bus` in the band, if that is known.
COLUMNS = [
    *("table", "element", "name", "stepper", "sign", "offset", "lowest", "highest", "start", "max_moves_per_day"),
    *("bus", "lower_vm_pu", "upper_vm_pu"),
]


@dataclass(frozen=True, eq=False)
class Steppers:
    """A *position* has a whole number for each: the tap changers, and then the banks."""

    members: pd.DataFrame
    names: list[str]
    is_tap: Array
    lowest: Array
    highest: Array
    start: Array
    max_moves_per_day: Array
    bus: Array  # as positions
    band_pu: Array  # the lower ends, and the upper ones

    @classmethod
    def of(cls, net: Net) -> Self:
        members = net.get("steppers", pd.DataFrame(columns=COLUMNS))
        first = members.drop_duplicates("stepper")
        return cls(
            members,
            first.name.tolist(),
            (first.table != "shunt").to_numpy(bool),
            first.lowest.to_numpy(float),
            first.highest.to_numpy(float),
            first.start.to_numpy(float),
            np.nan_to_num(first.max_moves_per_day.to_numpy(float), nan=np.inf),
            net.bus.index.get_indexer(first.bus),
            first[["lower_vm_pu", "upper_vm_pu"]].to_numpy(float).T,
        )

    def __len__(self) -> int:
        return len(self.names)

    @property
    def start_or_none(self) -> Array | None:
        """The first position as plants and measurements have it, which is `None` without taps and banks."""
        return self.start if len(self) else None

    @cached_property
    def wear(self) -> Array:
        """The moves that one step counts as: one for each element."""
        return np.bincount(self._stepper, minlength=len(self)).astype(float)

    def clip(self, position: Array) -> Array:
        return np.minimum(np.maximum(np.round(position), self.lowest), self.highest)

    def checked(self, position: Array) -> Array:
        if np.shape(position) != self.start.shape or not np.isfinite(position).all():
            raise ValueError(f"A position is {len(self)} finite numbers, not {position}.")
        return self.clip(np.asarray(position, float))

    def moves(self, positions: Array, before: Array | None = None) -> Array:
        """For each of some steps in a row. The first is from `before`, or from the start."""
        return np.abs(np.diff(positions, axis=0, prepend=[self.start if before is None else before])) @ self.wear

    def of_elements(self, position: Array) -> Array:
        """Each element's own `tap_pos` or `step`."""
        return self._offset + self._sign * position[..., self._stepper]

    def from_elements(self, own: Array) -> Array:
        return ((own - self._offset) * self._sign)[..., np.unique(self._stepper, return_index=True)[1]]

    def starting_at(self, position: Array) -> pd.DataFrame:
        """The net's table `steppers`, with this position as the start."""
        return self.members.assign(start=position[self._stepper].astype(int))

    def set_in(self, net: Net, position: Array) -> None:
        for table, element, own in zip(
            self.members.table, self.members.element, self.of_elements(position), strict=True
        ):
            net[table].at[element, POSITION_COLUMNS[table]] = int(own)

    @cached_property
    def _stepper(self) -> Array:
        return self.members.stepper.to_numpy(int)

    @cached_property
    def _sign(self) -> Array:
        return self.members.sign.to_numpy(float)

    @cached_property
    def _offset(self) -> Array:
        return self.members.offset.to_numpy(float)


def is_tabled(element: pd.Series) -> bool:
    return bool(element.reindex(["tap_dependency_table", "step_dependency_table"]).isin([True]).any())


def make_tap_act(net: Net, table: str, index: int) -> bool:
    """pandapower ignores the position of a tap changer that has no type. Says whether it gave it one."""
    element = net[table].loc[index]
    if table == "shunt" or is_tabled(element) or str(element.get("tap_changer_type")) in ("Ratio", "Symmetrical"):
        return False
    net[table]["tap_changer_type"] = net[table].reindex(columns=["tap_changer_type"]).astype(object)
    net[table].at[index, "tap_changer_type"] = "Ratio"
    return True
