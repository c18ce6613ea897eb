"""The calibrated model, or *twin*, and the file in which a log's calibration is kept."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from voltvar.files.stored import check_identity, reading
from voltvar.files.tensors import read_tensors, write_tensors
from voltvar.grid import Feeder, PowerFlow
from voltvar.runtime.types import Array
from voltvar.simulation.family import ModelFamily, Posterior

_FORMAT, _VERSION = "voltvar.calibration", 1
_DOUBT_DRAWS = 20


class MeterQuality(NamedTuple):
    """What a calibration found out about the meters. The defaults are for one that could not tell."""

    # From 0 to 1, what a measured loss is worth beside the model's. It is a small difference of large readings.
    loss_trust: float = 1.0
    noise_share: float = 1.0  # their measured noise, as a share of that in `uncertainty`
    voltage_error_pu: float | None = None  # between their voltages and the model's, with their noise

    def loss_trust_under(self, zoom: float) -> float:
        """The trust in a reward that magnifies the meters' noise so many times."""
        return self.loss_trust / (1 + (zoom**2 - 1) * (1 - self.loss_trust))


@dataclass(frozen=True, eq=False)
class CalibratedModel:
    """What is known of the grid, whether from every bus's meters, from few meters, from a log or from none of them."""

    model: PowerFlow  # the most probable grid
    line_scale: Array | None  # its factors on each line's r and x, as two rows, unless it is the user's own model
    family: ModelFamily  # the grids that the true one might still be
    sensitivity_doubt: float  # the share by which the model's sensitivities may be wrong
    meters: MeterQuality = field(default_factory=MeterQuality)

    @classmethod
    def as_stated(cls, family: ModelFamily) -> Self:
        """Before any measurement: the user's model, with the uncertainty that they state."""
        return cls(family.model, None, family, family.sensitivity_doubt)

    @classmethod
    def from_posterior(cls, feeder: Feeder, stated: ModelFamily, posterior: Posterior) -> Self:
        """From a fit to a log or to few meters."""
        line_scale = posterior.line_scale(feeder.n_lines)
        family = replace(stated, posterior=posterior)
        doubt = min(_spread_of_sensitivities(feeder, stated.model, posterior), stated.sensitivity_doubt)
        return cls(stated.model.with_line_scale(line_scale), line_scale, family, doubt)


def _spread_of_sensitivities(feeder: Feeder, model: PowerFlow, posterior: Posterior) -> float:
    """The relative standard deviation of each device's effect on its own voltage, as a mean over the devices."""
    no_load, rng = np.zeros(feeder.n_buses), np.random.default_rng(0)
    own = []
    for _ in range(_DOUBT_DRAWS):
        drawn = model.with_line_scale(posterior.drawn(rng).line_scale(feeder.n_lines))
        sensitivity = drawn.linearise(no_load, no_load, feeder.device_bus).sensitivity_pu_per_mvar
        own.append(np.diag(sensitivity[feeder.device_bus]))
    return float(np.mean(np.std(own, axis=0) / np.abs(np.mean(own, axis=0))))


@dataclass(frozen=True, eq=False)
class Calibration:
    """A log's file. `findings` says what it rests on and how well it fits, as `docs/formats.md` describes."""

    posterior: Posterior
    findings: dict[str, Any]

    def save(self, path: Path, feeder: Feeder) -> None:
        header = {"format": _FORMAT, "format_version": _VERSION, "feeder": feeder.identity(), "findings": self.findings}
        write_tensors(path, header, self.posterior.arrays())

    @classmethod
    def load(cls, path: Path, feeder: Feeder) -> Self:
        with reading(path, "calibration"):
            header, arrays = read_tensors(path, _FORMAT, _VERSION)
            check_identity(path, header["feeder"], feeder.identity())
            return cls(Posterior(**arrays), header["findings"])
