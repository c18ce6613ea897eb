"""What a learner takes from the dataset before its first update."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltvar.control.features import Features, padded
from voltvar.control.voltage_model import VoltageModel
from voltvar.errors import InputError
from voltvar.grid import Feeder
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import count_transitions, read_transitions
from voltvar.simulation.zones import zone_views
from voltvar.training.replay import saved_mw

# The sample has as many rows as fit in so many values, within these bounds.
_SAMPLE_VALUES, _SAMPLE_ROWS = 1_500_000, (600, 4000)
# Where moves change the loss by less than this share, a critic cannot tell them from the changes of load.
_FAINT_SHARE = 0.005
_USUAL_SHARE = 0.1  # as on the feeders that the defaults were tuned on


class Scalers(NamedTuple):
    features: Features
    voltage_model: VoltageModel
    typical_loss_mw: float
    zoom: float = 1.0  # above 1, the reward is the loss that a move saves, times this


def fit_scalers(setting: Setting, dataset: Path, zone_hops: int | None, rng: np.random.Generator) -> Scalers:
    """Fit to a sample of the dataset. `zone_hops` is `None` for a central actor."""
    params, feeder = setting.params, setting.feeder
    observations, setpoints, rewards = _sample(feeder, dataset, rng)
    typical_loss_mw = float(np.median(-rewards))
    share = float(saved_mw(observations, rewards).std()) / typical_loss_mw
    views = None if zone_hops is None else padded(zone_views(feeder, zone_hops))
    return Scalers(
        Features.fit(observations, params.agent.components, params.uncertainty, views),
        VoltageModel.fit(feeder, setting.model, observations, setpoints, setting.family.sensitivity_doubt),
        typical_loss_mw,
        _USUAL_SHARE / share if 0 < share < _FAINT_SHARE and params.agent.gamma == 0 else 1.0,
    )


def fit_paper_scalers(setting: Setting, dataset: Path, local: bool, rng: np.random.Generator) -> Scalers:
    params, feeder = setting.params.paper, setting.feeder
    observations, setpoints, rewards = _sample(feeder, dataset, rng)
    views = padded(zone_views(feeder, 0)) if local else None
    return Scalers(
        Features.standardised(observations, params.components, params.input_spread, views),
        VoltageModel.fit(feeder, setting.model, observations, setpoints, setting.family.sensitivity_doubt),
        float(np.median(-rewards)),
    )


def _sample(feeder: Feeder, dataset: Path, rng: np.random.Generator) -> list[Array]:
    """Observations, the set points under which they were made, and rewards."""
    share = np.clip(_SAMPLE_VALUES / len(feeder.metering), *_SAMPLE_ROWS) / max(count_transitions(dataset), 1)
    drawn = []
    for piece in read_transitions(dataset, feeder):
        rows = piece.valid & (rng.random(len(piece)) < share)
        drawn.append((piece.observation[rows], piece.previous_action[rows], piece.reward[rows]))
    if sum(len(rewards) for *_, rewards in drawn) < 2:
        raise InputError(
            f"{dataset} has no transitions whose power flow converged. Check the devices in `grid` and the "
            "`uncertainty` in params.yaml."
        )
    return [np.concatenate(column) for column in zip(*drawn, strict=True)]
