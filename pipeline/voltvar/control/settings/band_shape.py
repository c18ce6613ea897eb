"""The unknowns of the search for the tap changers' and banks' settings, and the rules that such settings keep to."""

from typing import NamedTuple

import numpy as np

from voltvar.control.settings.bands import Bands
from voltvar.control.settings.linear import StepModels
from voltvar.grid import Feeder
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array

VOLT_PU = 1 / 120  # settings are typed in on a base of 120 V
_RESOLUTION_PU = 0.1 * VOLT_PU
# What common controls accept.
_SETPOINT_PU = (100 * VOLT_PU, 135 * VOLT_PU)
_COMPENSATION_PU = (0.0, 24 * VOLT_PU)
_LEAST_BAND_PU, _WIDEST_TAP_BAND_PU, _WIDEST_BANK_BAND_PU = 1 * VOLT_PU, 6 * VOLT_PU, 15 * VOLT_PU
LEAST_BAND_STEPS = 1.5  # a band is at least so many of its own steps wide, so that no step can jump across it

_FIRST_DELAY_S, _DELAY_STEP_S = 30.0, 15.0
_FOLLOWS_SHARE = 0.5  # a tap changer lies behind another that moves its voltage by this share of its own step


class BandShape(NamedTuple):
    """Settings in terms that hardly depend on each other. Each has an entry for each tap changer and bank."""

    level_pu: Array  # the voltage that the control holds at its own terminals, at mean load
    log_width: Array
    active_boost_pu: Array  # what a usual swing of the active current adds to that voltage
    reactive_boost_pu: Array


class BandRules:
    """Turns shapes into settings and back, from what the `models` say of each control's voltage and current."""

    def __init__(self, feeder: Feeder, models: StepModels) -> None:
        def mean(values: Array) -> Array:
            return np.tensordot(models.weight[..., 0], values[:, :, 0])

        self._is_tap = feeder.steppers.is_tap
        sensed = models.sensed.values
        self._mean = mapped(mean, sensed)
        self._swing_pu = 2 * np.sqrt(mean((sensed.active_pu - self._mean.active_pu) ** 2)) + 1e-9
        self.has_active = sensed.active_pu.any(axis=(0, 1, 2))
        self.has_reactive = sensed.reactive_pu.any(axis=(0, 1, 2))

        by_position = mapped(lambda slope: slope[..., feeder.n_devices :, :], models.sensed.slopes)
        self._delay_s = _delays_s(self._is_tap, by_position.vm_pu.mean(axis=(0, 1)))
        own_step = mapped(lambda slope: np.diagonal(slope, axis1=2, axis2=3), by_position)
        self._own_step_ends = mapped(lambda change: np.quantile(change, [0, 1], axis=(0, 1))[:, None], own_step)

    def shape(self, bands: Bands) -> BandShape:
        return BandShape(
            level_pu=bands.setpoint_pu + bands.drop_pu(self._mean),
            log_width=np.log(bands.bandwidth_pu),
            active_boost_pu=bands.r_pu * self._swing_pu,
            reactive_boost_pu=bands.x_pu * self._swing_pu,
        )

    def bands(self, shapes: BandShape) -> Bands:
        """For each row, the nearest settings that can be typed in and that cannot hunt."""
        r_pu = self.has_active * _typed(np.clip(shapes.active_boost_pu / self._swing_pu, *_COMPENSATION_PU))
        x_pu = self.has_reactive * _typed(np.clip(shapes.reactive_boost_pu / self._swing_pu, *_COMPENSATION_PU))
        wanted = Bands(shapes.level_pu, np.exp(shapes.log_width), r_pu, x_pu, np.tile(self._delay_s, (len(r_pu), 1)))

        largest_step_pu = abs(self._own_step_ends.vm_pu - wanted.drop_pu(self._own_step_ends)).max(axis=0)
        least_pu = np.maximum(LEAST_BAND_STEPS * largest_step_pu, _LEAST_BAND_PU) + _RESOLUTION_PU
        widest_pu = np.where(self._is_tap, _WIDEST_TAP_BAND_PU, _WIDEST_BANK_BAND_PU)
        width_pu = np.maximum(np.minimum(wanted.bandwidth_pu, widest_pu), least_pu)
        return wanted._replace(
            setpoint_pu=_typed(np.clip(shapes.level_pu - wanted.drop_pu(self._mean), *_SETPOINT_PU)),
            bandwidth_pu=2 * _typed(width_pu / 2),  # so that both ends of the band can be typed in
        )


def _delays_s(is_tap: Array, effect_pu: Array) -> Array:
    """Tap changers act from the substation outwards, and then the banks one by one, the strongest first.

    `effect_pu` has a row for each tap changer and bank: what its step does to the voltage of each.
    """
    own_pu = abs(np.diag(effect_pu))
    leads = (abs(effect_pu) > _FOLLOWS_SHARE * own_pu) & is_tap[:, None]
    turn = (leads & ~leads.T).sum(axis=0)
    banks = np.flatnonzero(~is_tap)
    strongest_first = banks[np.argsort(-own_pu[banks])]
    turn[strongest_first] = turn[is_tap].max(initial=-1) + 1 + np.arange(len(banks))
    return _FIRST_DELAY_S + _DELAY_STEP_S * turn


def _typed(value_pu: Array) -> Array:
    return _RESOLUTION_PU * np.round(value_pu / _RESOLUTION_PU).astype(float)
