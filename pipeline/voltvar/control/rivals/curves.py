"""The volt-var curves of IEEE 1547-2018, clause 5.3.3."""

from typing import Any, NamedTuple, Self

import numpy as np

from voltvar.grid import Feeder
from voltvar.grid.groups import Groups

Values = Any  # a NumPy array, or in a fit a torch tensor

# The default curve of category B, with reactive power as a share of the rated apparent power.
_DEFAULT_VM_PU = (0.92, 0.98, 1.02, 1.08)
_DEFAULT_SHARE = (0.44, 0.0, 0.0, -0.44)


class Curves(NamedTuple):
    """Four points (V, Q) for each device, joined by straight lines. Before the first and after the last, Q stays.

    Positive Q is injected, and raises the voltage.
    """

    vm_pu: Values  # devices × 4, rising
    q_mvar: Values

    @classmethod
    def default(cls, feeder: Feeder) -> Self:
        rating_mva = feeder.devices.sn_mva.to_numpy(float)
        return cls(np.tile(_DEFAULT_VM_PU, (feeder.n_devices, 1)), np.outer(rating_mva, _DEFAULT_SHARE))

    def of_members(self, groups: Groups) -> Self:
        """A curve for each inverter: at its group's voltages, with its share of the reactive power."""
        return type(self)(self.vm_pu[groups.device], groups.shared(self.q_mvar.T).T)

    @property
    def slopes(self) -> Values:
        """Of the three segments, in MVAr per p.u."""
        return (self.q_mvar[:, 1:] - self.q_mvar[:, :-1]) / (self.vm_pu[:, 1:] - self.vm_pu[:, :-1])

    def at(self, vm_pu: Values) -> Values:
        """What each device is to give at its own voltage, which may have rows. It is NaN where that is."""
        along_pu = self._clipped_to_segments(vm_pu) - self.vm_pu[:, :-1]
        return self.q_mvar[:, 0] + (along_pu * self.slopes).sum(-1)

    def slope_at(self, vm_pu: Values) -> Values:
        is_on_segment = self._clipped_to_segments(vm_pu) == vm_pu[..., None]
        return np.min(is_on_segment * self.slopes, axis=-1)

    def _clipped_to_segments(self, vm_pu: Values) -> Values:
        return vm_pu[..., None].clip(self.vm_pu[:, :-1], self.vm_pu[:, 1:])
