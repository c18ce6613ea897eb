"""The unknowns of the curves' fit, in a form in which the ranges of IEEE 1547-2018 are simple bounds.

A curve is its two middle points and the steepness of its three segments. The outer ones go on until the device has no
more to give, or as far as the standard lets them.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from voltvar.control.rivals.curves import Curves
from voltvar.runtime.types import Array

VOLTAGE_DECIMALS = 3
_ROUNDING_PU = 10.0**-VOLTAGE_DECIMALS  # each range is so much narrower, so that rounded voltages keep to it
# The standard's table 8. VRef is taken halfway between V2 and V3.
_REFERENCE_PU = (0.95 + _ROUNDING_PU, 1.05 - _ROUNDING_PU)
_INNER_PU = (0.002, 0.03 - _ROUNDING_PU / 2)  # from VRef to V2 and V3. It may be 0, but no tool takes that
_LEAST_OUTER_PU = 0.02 + _ROUNDING_PU  # from V2 to V1, and from V3 to V4
_FURTHEST_PU = 0.18 - _ROUNDING_PU  # from VRef to V1 and V4
_LEAST_GAIN = 1e-3


class DeviceScale(NamedTuple):
    """What is given of each device."""

    lowest_mvar: Tensor
    highest_mvar: Tensor
    own_slope: Tensor  # of its voltage by its own Q, in p.u. per MVAr


class CurveShape(NamedTuple):
    """An entry for each device."""

    v2_pu: Tensor
    v3_pu: Tensor
    q2_pu: Tensor  # Q2, as the rise of the device's own voltage that it makes
    gain: Tensor  # devices × 3: each segment's steepness times the device's own slope

    @classmethod
    def of(cls, curves: Curves, scale: DeviceScale) -> Self:
        _, v2_pu, v3_pu, _ = tensor(curves.vm_pu).T
        _, q2_mvar, _, _ = tensor(curves.q_mvar).T
        gain = tensor(-curves.slopes) * scale.own_slope[:, None]
        shape = cls(*(each.clone().requires_grad_() for each in (v2_pu, v3_pu, q2_mvar * scale.own_slope, gain)))
        shape.keep_in_ranges(scale)
        return shape

    def curves(self, scale: DeviceScale) -> Curves:
        lowest_mvar, highest_mvar, _ = scale
        below, _, above = self.steepness(scale).T
        q2_mvar, q3_mvar = self._middle_mvar(scale)
        least_pu, most_pu = torch.tensor(_LEAST_OUTER_PU), self._most_outer_pu
        below_pu = ((highest_mvar - q2_mvar) / below).clamp(least_pu, most_pu)
        above_pu = ((q3_mvar - lowest_mvar) / above).clamp(least_pu, most_pu)
        q1_mvar = (q2_mvar + below * below_pu).clamp(max=highest_mvar)
        q4_mvar = (q3_mvar - above * above_pu).clamp(min=lowest_mvar)
        vm_pu = torch.stack([self.v2_pu - below_pu, self.v2_pu, self.v3_pu, self.v3_pu + above_pu], dim=1)
        return Curves(vm_pu, torch.stack([q1_mvar, q2_mvar, q3_mvar, q4_mvar], dim=1))

    def steepness(self, scale: DeviceScale) -> Tensor:
        """Of each segment, in MVAr per p.u. A device with little range left has less than this."""
        return self.gain / scale.own_slope[:, None]

    @torch.no_grad()
    def keep_in_ranges(self, scale: DeviceScale) -> None:
        reference_pu = ((self.v2_pu + self.v3_pu) / 2).clamp(*_REFERENCE_PU)
        inner_pu = ((self.v3_pu - self.v2_pu) / 2).clamp(*_INNER_PU)
        self.v2_pu.copy_(reference_pu - inner_pu)
        self.v3_pu.copy_(reference_pu + inner_pu)
        self.q2_pu.clamp_(scale.lowest_mvar * scale.own_slope, scale.highest_mvar * scale.own_slope)
        self.gain.clamp_(min=_LEAST_GAIN)

        # Q1 must inject and Q4 must absorb, so each outer segment is steep enough to reach zero.
        q2_mvar, q3_mvar = self._middle_mvar(scale)
        below, _, above = self.gain.T
        below.clamp_(min=-q2_mvar * scale.own_slope / self._most_outer_pu)
        above.clamp_(min=q3_mvar * scale.own_slope / self._most_outer_pu)

    @property
    def _most_outer_pu(self) -> Tensor:
        return _FURTHEST_PU - (self.v3_pu - self.v2_pu) / 2

    def _middle_mvar(self, scale: DeviceScale) -> tuple[Tensor, Tensor]:
        """Q2 and Q3."""
        _, between, _ = self.steepness(scale).T
        q2_mvar = self.q2_pu / scale.own_slope
        return q2_mvar, (q2_mvar - between * (self.v3_pu - self.v2_pu)).clamp(min=scale.lowest_mvar)


def tensor(values: Array) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


def array(values: Tensor) -> Array:
    return np.array(values.detach().numpy(), float)
