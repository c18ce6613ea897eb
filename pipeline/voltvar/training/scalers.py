"""What a learner takes from the dataset before its first update."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from voltvar.config import Params
from voltvar.control.controller.features import Features, padded
from voltvar.control.controller.voltage_model import VoltageModel
from voltvar.errors import InputError
from voltvar.estimation.estimator import Estimator
from voltvar.estimation.fitting import fit_estimator
from voltvar.estimation.knowledge import Knowledge
from voltvar.grid import Feeder
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions, count_transitions, read_transitions
from voltvar.simulation.zones import zone_views
from voltvar.training.replay import as_estimated, saved_mw

# The sample has as many rows as fit in so many values, within these bounds.
_SAMPLE_VALUES, _SAMPLE_ROWS = 1_500_000, (600, 4000)
# Where moves change the loss by less than this share, a critic cannot tell them from the changes of load.
_FAINT_SHARE = 0.005
_USUAL_SHARE = 0.1  # as on the feeders that the defaults were tuned on
_MOST_WATCHED = 128


class Scalers(NamedTuple):
    features: Features
    voltage_model: VoltageModel
    typical_loss_mw: float
    zoom: float = 1.0  # as in `Encoding`, like the next
    watched: Array | None = None
    estimator: Estimator | None = None
    knowledge: Knowledge | None = None


def fit_scalers(setting: Setting, dataset: Path, zone_hops: int | None, rng: np.random.Generator) -> Scalers:
    """Fit to a sample of the dataset. `zone_hops` is `None` for a central actor."""
    feeder, calibrated = setting.feeder, setting.calibrated
    moves = _sample(feeder, dataset, rng)
    estimator = fit_estimator(setting, calibrated.family)
    model = VoltageModel.blank(feeder, calibrated.sensitivity_doubt)
    if feeder.n_devices:
        model = VoltageModel.fit(feeder, calibrated.model, moves.values(), calibrated.sensitivity_doubt)
    sees_estimate = feeder.meters and zone_hops is None
    scalers = scalers_of(setting.params, feeder, moves, zone_hops, estimator if sees_estimate else None)
    return scalers._replace(voltage_model=model, estimator=estimator, knowledge=Knowledge.of(setting, calibrated))


def scalers_of(
    params: Params, feeder: Feeder, moves: Transitions, zone_hops: int | None = None, estimator: Estimator | None = None
) -> Scalers:
    """From transitions alone, so with nothing for a safety layer."""
    loss_mw = -moves.reward - feeder.drawn_mw(feeder.metering.split(moves.outcome).p_mw)
    typical_loss_mw, of_change = float(np.median(loss_mw)), params.agent.critic == "change"
    share = float(saved_mw(feeder, moves.observation, moves.reward).std()) / typical_loss_mw
    values, views = (
        as_estimated(feeder, estimator, moves.values()),
        None if zone_hops is None else _views(feeder, zone_hops),
    )
    # An estimate has no more to tell than the readings and set points that it is made of.
    components = min(
        params.agent.components,
        estimator.n_readings + feeder.n_devices + len(feeder.steppers) if estimator else np.iinfo(int).max,
    )
    return Scalers(
        Features.fit(
            np.hstack(feeder.split_values(values)[:3]),
            feeder.n_devices,
            components,
            params.uncertainty,
            views,
            bool(feeder.steppers),
        ),
        VoltageModel.blank(feeder),
        typical_loss_mw,
        _USUAL_SHARE / share if 0 < share < _FAINT_SHARE and (of_change or params.agent.gamma == 0) else 1.0,
        _watched(feeder, feeder.metering.split(moves.observation).vm_pu) if of_change else None,
    )


def _views(feeder: Feeder, zone_hops: int) -> Array:
    """A local actor sees what is metered in its zone, and what its device knows of itself."""
    views = []
    for setpoint, view in enumerate(zone_views(feeder, zone_hops), len(feeder.metering)):
        if feeder.meters:
            view = (view := np.append(view, setpoint + feeder.n_devices))[np.isin(view, feeder.meters.position)]
        views.append(np.append(view, setpoint))
    return padded(views)


def _watched(feeder: Feeder, vm_pu: Array) -> Array:
    """The buses that get a cost critic. Of too many, those whose voltages differ most, as at the feeder's ends."""
    moving = np.flatnonzero(np.ptp(vm_pu, axis=0) >= min(1e-6, np.ptp(vm_pu, axis=0).max()))
    moving = np.intersect1d(moving, feeder.limited) if np.isin(moving, feeder.limited).any() else moving
    middle_pu, half_pu = (feeder.max_vm_pu + feeder.min_vm_pu) / 2, (feeder.max_vm_pu - feeder.min_vm_pu) / 2
    order = qr(((vm_pu - middle_pu) / half_pu)[:, moving], mode="r", pivoting=True)[1]
    return np.sort(moving[order[:_MOST_WATCHED]])


def fit_paper_scalers(setting: Setting, dataset: Path, local: bool, rng: np.random.Generator) -> Scalers:
    params, feeder = setting.params.paper, setting.feeder
    moves = _sample(feeder, dataset, rng)
    views = padded(zone_views(feeder, 0)) if local else None
    return Scalers(
        Features.standardised(moves.observation, params.components, params.input_spread, views),
        VoltageModel.fit(feeder, setting.model, moves.values(), setting.family.sensitivity_doubt),
        float(np.median(-moves.reward)),
    )


def _sample(feeder: Feeder, dataset: Path, rng: np.random.Generator) -> Transitions:
    share = np.clip(_SAMPLE_VALUES / len(feeder.metering), *_SAMPLE_ROWS) / max(count_transitions(dataset), 1)
    drawn = []
    for piece in read_transitions(dataset, feeder):
        rows = piece.valid & (rng.random(len(piece)) < share)
        drawn.append(piece.select(rows))
    if sum(map(len, drawn)) < 2:
        raise InputError(
            f"{dataset} has no transitions whose power flow converged. Check the devices in `grid` and the "
            "`uncertainty` in params.yaml."
        )
    return Transitions.join(drawn)
