"""The fit of the inverters' curves, by gradient descent through the point at which they come to rest.

A multiplier prices the voltages that are near a limit, and steers the share of the time out of limits to its aim.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from voltvar.control.rivals.curves import Curves, Values
from voltvar.control.settings.bands import Bands
from voltvar.control.settings.curve_shape import VOLTAGE_DECIMALS, CurveShape, DeviceScale, array, tensor
from voltvar.control.settings.episodes import Episode
from voltvar.control.settings.linear import OUT_OF_LIMITS_PU, Controls, Linear, StepModels
from voltvar.control.settings.stability import MOST_LOOP_GAIN, loop_gain, loop_gain_of, most_sensitive
from voltvar.grid import Feeder
from voltvar.grid.limits import Limits
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array

DAMPING = 1 / (1 + MOST_LOOP_GAIN / 2)  # with it, each round leaves at most a third of the way to the point of rest
_ROUNDS = 3
_UPDATES, _BATCH = 140, 256
_NEAR_PU, _NEAR_CHANCE = 0.003, 0.5  # steps so near to a limit make up so much of a batch
_SURVEY_UPDATES = 20  # after so many updates, all steps are solved to find those
_VOLTAGE_STEP_PU, _LEVEL_STEP_PU, _GAIN_STEP = 0.006, 0.001, 0.08  # Adam's, at first
_LAST_STEP_SHARE = 0.03
_MOST_SHIFT_PU = 0.005  # of a set point in one turn. A tap changer with a wide band follows it only roughly

_RAMP_PU = 0.001  # the price of a voltage begins so far inside its limit, and is full as far outside
# The budget counts time, not depth. So further out than this, a voltage pays only a share of the price.
_FAR_PU, _FAR_SHARE = 0.003, 0.1
_PRICE_UNIT_PU = 0.01  # a price is in mean losses for so much excursion
_PRICES = (1e-3, 300.0)
_PRICE_STEP, _NEWEST_SHARE = 0.08, 0.3
_STABILITY_WEIGHT, _STABILITY_SLACK = 10.0, 0.02
_MVAR_DECIMALS = 5


class CurveFit(NamedTuple):
    curves: Curves
    bands: Bands  # with their set points shifted to suit the curves
    controls: Controls  # where they come to rest on the linear models
    price: float


class _Rows(NamedTuple):
    """The steps, as tensors with a row for each."""

    models: StepModels
    anchor_mvar: Values
    reach_mvar: Limits  # what each device can give at that step
    output_mw: Values  # the active power that each could curtail


def stable_default(feeder: Feeder, models: StepModels) -> Curves:
    """The standard's default curve, flattened until it cannot hunt. A device without a rating goes by its range."""
    default = Curves.default(feeder)
    by_range = np.outer(feeder.half_range_mvar, [1.0, 0.0, 0.0, -1.0])
    q_mvar = np.where(np.isnan(default.q_mvar), by_range, default.q_mvar)
    return _typed(default._replace(q_mvar=q_mvar), feeder, models.device_sensitivity)


def fit_curves(
    episodes: list[Episode],
    models: StepModels,
    start: CurveFit,
    allowed_share: float,
    loss_mw: float,
    pace: float,
    rng: np.random.Generator,
) -> CurveFit:
    """Improve the curves around whose controls the `models` are taken. `loss_mw` is their mean loss.

    `pace` scales the optimiser's steps.
    """
    feeder, sensitivity = episodes[0].now.feeder, models.device_sensitivity
    follows = _with_taps_holding(feeder, models, start.bands, start.controls)
    every_step = _rows(episodes, models.through(follows), start.controls)
    sensitive = tensor(most_sensitive(sensitivity))
    own_slope = abs(np.diag(sensitivity.mean(axis=0))) + 1e-6
    scale = DeviceScale(tensor(feeder.min_q_mvar), tensor(feeder.max_q_mvar), tensor(own_slope))

    shape = CurveShape.of(start.curves, scale)
    shift_pu = torch.zeros(int(feeder.steppers.is_tap.sum()), requires_grad=True)  # of each tap changer's set point
    optimiser = torch.optim.Adam(
        [
            {"params": [shape.v2_pu, shape.v3_pu], "lr": pace * _VOLTAGE_STEP_PU},
            {"params": [shape.q2_pu, shift_pu], "lr": pace * _LEVEL_STEP_PU},
            {"params": [shape.gain], "lr": pace * _GAIN_STEP},
        ],
        betas=(0.9, 0.99),
    )
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, _LAST_STEP_SHARE, _UPDATES)
    price, share = start.price, allowed_share
    for update in range(_UPDATES):
        curves = shape.curves(scale)
        if update % _SURVEY_UPDATES == 0:
            chance = _chance(curves, shift_pu, every_step)
        rows = _batch(every_step, chance, rng)
        moves = _moves_to_rest(curves, shift_pu, rows)
        objective_mw = rows.models.objective_after(moves) + _curtailed_mw(feeder, rows, moves)
        worst_pu = rows.models.excursions_after(moves).amax(-1)
        cost = (rows.models.weight * (objective_mw / loss_mw + price * _penalty(worst_pu))).sum()
        too_steep = (loop_gain_of(curves.slopes, sensitive) - (MOST_LOOP_GAIN - _STABILITY_SLACK)).relu()

        optimiser.zero_grad()
        (cost + _STABILITY_WEIGHT * too_steep**2).backward()
        optimiser.step()
        schedule.step()
        shape.keep_in_ranges(scale)
        shift_pu.data.clamp_(-pace * _MOST_SHIFT_PU, pace * _MOST_SHIFT_PU)
        share += _NEWEST_SHARE * (float((rows.models.weight * (worst_pu > OUT_OF_LIMITS_PU)).sum()) - share)
        price = float(np.clip(price * np.exp(_PRICE_STEP * min(share / allowed_share - 1, 1.0)), *_PRICES))

    curves = _typed(mapped(array, shape.curves(scale)), feeder, sensitivity)
    to_rest = array(_moves_to_rest(mapped(tensor, curves), shift_pu, every_step))
    controls = start.controls.moved(feeder, to_rest.reshape(*follows.shape[:2], 1, -1) @ follows)
    setpoint_pu = start.bands.setpoint_pu.copy()
    setpoint_pu[feeder.steppers.is_tap] += array(shift_pu)
    return CurveFit(curves, start.bands._replace(setpoint_pu=setpoint_pu), controls, price)


def _with_taps_holding(feeder: Feeder, models: StepModels, bands: Bands, anchor: Controls) -> Array:
    """How the controls follow a move of a device's Q, and a shift of a tap changer's set point.

    On average a tap changer undoes what the inverters do to its voltage. Without that, curves would be fitted to lower
    a voltage that it raises again. One at an end of its range, and every bank, is taken to stand still.

    With T the effect of the taps on their own voltages and B that of the devices, the taps move by (shift − Δq B) T⁻¹.
    Taps that read nearly the same voltage make T singular, and share the move. The result has the axes episodes ×
    steps × the devices and then the shifts × controls.
    """
    steppers, n_devices = feeder.steppers, feeder.n_devices
    taps = np.flatnonzero(steppers.is_tap)
    slopes = models.sensed.slopes
    compensated = (slopes.vm_pu - bands.drop_pu(slopes))[..., taps]
    by_device, by_tap = compensated[..., :n_devices, :], compensated[..., n_devices + taps, :]
    is_free = ((steppers.lowest < anchor.position) & (anchor.position < steppers.highest))[..., taps]
    steps_per_pu = np.linalg.pinv(by_tap * is_free[..., None] * is_free[..., None, :], rcond=1e-2)

    follows = np.zeros((*anchor.position.shape[:2], n_devices + len(taps), n_devices + len(steppers)))
    follows[..., :n_devices, :n_devices] = np.eye(n_devices)
    follows[..., n_devices + taps] = np.concatenate([-by_device @ steps_per_pu, steps_per_pu], axis=-2)
    return follows


def _rows(episodes: list[Episode], models: StepModels, anchor: Controls) -> _Rows:
    devices, shape = episodes[0].now.feeder.device_set, anchor.setpoint_mvar.shape
    output_mw = np.zeros(shape)
    if devices.has_varying_range:
        output_mw = np.array([episode.now.device_p_mw for episode in episodes])
    reach_mvar = Limits(*(np.broadcast_to(end, shape) for end in devices.reach_at(output_mw)))
    of_devices = mapped(lambda values: values[:, :, None], (anchor.setpoint_mvar, reach_mvar, output_mw))
    without_sensors = models._replace(sensed=None)  # type: ignore[arg-type]
    return mapped(lambda values: tensor(values).flatten(0, 1), _Rows(without_sensors, *of_devices))


@torch.no_grad()
def _chance(curves: Curves, shift_pu: Tensor, rows: _Rows) -> Array:
    """For each step, the probability of drawing it. Only those near a limit say anything about the constraint."""
    worst_pu = rows.models.excursions_after(_moves_to_rest(curves, shift_pu, rows)).amax(-1)
    weight = array(rows.models.weight).ravel()
    near = weight * (array(worst_pu).ravel() > -_NEAR_PU)
    chance = (1 - _NEAR_CHANCE) * weight + _NEAR_CHANCE * near / (near.sum() + 1e-12)
    return chance / chance.sum()


def _batch(rows: _Rows, chance: Array, rng: np.random.Generator) -> _Rows:
    """With the weights that undo the choice."""
    drawn = rng.choice(len(chance), _BATCH, p=chance)
    index = torch.as_tensor(drawn)
    batch = mapped(lambda values: values.index_select(0, index), rows)
    return batch._replace(
        models=batch.models._replace(weight=batch.models.weight / tensor(_BATCH * chance[drawn, None]))
    )


def _moves_to_rest(curves: Curves, shift_pu: Tensor, rows: _Rows) -> Tensor:
    """The move of each device's Q at which all are on their curves, followed by the shifts."""
    n_devices = rows.anchor_mvar.shape[-1]
    reading = rows.models.device_pu
    shifts_pu = shift_pu.expand(len(rows.anchor_mvar), 1, -1)
    shifted = Linear(reading.value + shifts_pu @ reading.slope[:, n_devices:], reading.slope[:, :n_devices])
    move_mvar = torch.zeros_like(rows.anchor_mvar)
    for _ in range(_ROUNDS):
        wanted_mvar: Values = rows.reach_mvar.clip(curves.at(shifted.after(move_mvar)))
        move_mvar = torch.lerp(move_mvar, wanted_mvar - rows.anchor_mvar, DAMPING)
    return torch.cat([move_mvar, shifts_pu], dim=-1)


def _curtailed_mw(feeder: Feeder, rows: _Rows, moves: Tensor) -> Tensor | float:
    """An inverter that puts reactive power first follows its curve at the cost of active power."""
    capability = feeder.device_set.capability
    if capability is None or not (is_rated := np.isfinite(capability.rating_mva)).any():
        return 0.0
    rating_mva = tensor(capability.rating_mva[is_rated])
    given_mvar = (rows.anchor_mvar + moves[..., : feeder.n_devices])[..., is_rated]
    room_mw = (rating_mva**2 - given_mvar**2).clamp(min=1e-4 * rating_mva**2).sqrt()
    return (rows.output_mw[..., is_rated].clamp(max=rating_mva) - room_mw).relu().sum(-1)


def _penalty(worst_pu: Tensor) -> Tensor:
    """Of a step with this worst excursion, for a price of 1."""
    return (_hinge(worst_pu) - (1 - _FAR_SHARE) * _hinge(worst_pu - _FAR_PU)) / _PRICE_UNIT_PU


def _hinge(beyond_pu: Tensor) -> Tensor:
    """max(0, x), with its corner rounded."""
    into_ramp_pu = (beyond_pu + _RAMP_PU).relu()
    return functional.smooth_l1_loss(into_ramp_pu, torch.zeros_like(beyond_pu), reduction="none", beta=2 * _RAMP_PU)


def _typed(curves: Curves, feeder: Feeder, sensitivity: Array) -> Curves:
    """Rounded for typing in, within the devices' ranges, and scaled down if the loop gain of any step is too large."""
    rated = feeder.device_set.rated
    rounded = Curves(curves.vm_pu.round(VOLTAGE_DECIMALS), rated.clip(curves.q_mvar.T).T)
    most_gain = 0.999 * MOST_LOOP_GAIN
    scale = most_gain / max(loop_gain(rounded, sensitivity), most_gain)
    return rounded._replace(q_mvar=rated.clip((scale * rounded.q_mvar).round(_MVAR_DECIMALS).T).T)
