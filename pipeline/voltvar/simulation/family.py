"""The grids that the true one might be."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from voltvar.config.params import UncertaintyParams
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.meters import MeterErrors
from voltvar.grid.perturbation import draw_line_scale
from voltvar.readers.grids.totals import PHASES, metered_totals
from voltvar.runtime.types import Array
from voltvar.simulation.demand import ProfileDemand

_STRAY_STEPS = 101  # more than a day, and prime, so that the days meet them in different phases


class Factors(NamedTuple):
    """Something for each factor on the model, such as its value."""

    lines: Array  # a row for the lines' r, and one for their x
    loads: Array  # for each bus

    @classmethod
    def stored(cls, vector: Array, n_lines: int) -> Self:
        """From the one vector in which files keep them."""
        r, x, loads = np.split(vector, np.cumsum([n_lines, n_lines]))
        return cls(np.stack([r, x]), loads)

    def to_vector(self) -> Array:
        return np.concatenate([*self.lines, self.loads])


class PriorMeterErrors(NamedTuple):
    """For each of some readings, the standard deviations of the two parts of its lasting relative error."""

    own_std: Array
    shared_std: Array  # of the one error that all voltage meters have in common

    @property
    def covariance(self) -> Array:
        return np.diag(np.square(self.own_std)) + np.outer(self.shared_std, self.shared_std)


def prior_meter_errors(feeder: Feeder, uncertainty: UncertaintyParams, places: Array) -> PriorMeterErrors:
    """What `uncertainty` says of the readings at these places. A device knows its own power exactly."""
    is_voltage = np.isin(places, feeder.metering.positions("vm_pu"))
    is_power = np.isin(places, feeder.places.observation) & ~is_voltage
    own_std = uncertainty.voltage_bias * is_voltage + uncertainty.power_bias * is_power
    own_std[np.isin(places, metered_totals(feeder))] *= np.sqrt(PHASES)  # so that their total has one meter's error
    return PriorMeterErrors(own_std, uncertainty.shared_voltage_bias * is_voltage)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A Gaussian over the logarithms of the factors on each line's r, each line's x and each bus's load.

    `groups` says which of the Gaussian's unknowns each factor takes, since on a large grid neighbours share one.
    `levels`, `reactive` and `meters` have the numbers of further unknowns, if there are such. Checkpoints and
    calibration files hold these fields under these names.
    """

    mean: Array
    root: Array  # times its transpose, the covariance
    groups: Array
    levels: Array | None = None  # the factors on all loads' reactive power, and on the source's voltage
    reactive: Array | None = None  # for each bus, a further factor on its load's reactive power
    meters: Array | None = None  # for each meter, the lasting ratio of its reading to the truth
    meter_at: Array | None = None  # those meters' places among a measurement's values

    def arrays(self) -> dict[str, Array]:
        """For a file."""
        return {name: array for name, array in vars(self).items() if array is not None}

    def at(self, standard: Array) -> "Posterior":
        """With its mean moved by so many standard deviations."""
        return replace(self, mean=self.mean + self.root @ standard)

    def without_uncertainty(self) -> "Posterior":
        """Every draw from it gives the mean."""
        return replace(self, root=np.zeros_like(self.root))

    def drawn(self, rng: np.random.Generator) -> "Posterior":
        return self.at(rng.standard_normal((self.root.shape[1],)))

    def unknowns(self, n_lines: int) -> Factors:
        """For each factor, the number of its unknown: its entry of `mean` and its row of `root`."""
        return Factors.stored(self.groups, n_lines)

    def factors(self, n_lines: int) -> Factors:
        """The most probable ones."""
        return Factors.stored(np.exp(self.mean[self.groups]), n_lines)

    def line_scale(self, n_lines: int) -> Array:
        return self.factors(n_lines).lines

    def levelled(self, demand: ProfileDemand) -> ProfileDemand:
        """The demand with the most probable `levels` and `reactive` factors."""
        if (self.levels is None and self.reactive is None) or demand.load_mva is None:
            return demand
        reactive, source = (1.0, 1.0) if self.levels is None else np.exp(self.mean[self.levels])
        if self.reactive is not None:
            reactive = reactive * np.exp(self.mean[self.reactive])
        load_mw, load_mvar = demand.load_mva
        return replace(
            demand,
            q_mvar=demand.q_mvar + (reactive - 1) * load_mvar,
            load_mva=np.stack([load_mw, reactive * load_mvar]),
            source_factor=source * (np.ones(1) if demand.source_factor is None else demand.source_factor),
        )

    def meter_factors(self, places: Array) -> Array:
        """The most probable ratio of each of these readings to the truth. It is 1 for a meter that was not fitted."""
        factors = np.ones(len(places))
        is_fitted, unknowns = self.meter_unknowns(places)
        factors[is_fitted] = np.exp(self.mean[unknowns])
        return factors

    def meter_unknowns(self, places: Array) -> tuple[Array, Array]:
        """Whether each of these readings has a factor, and the numbers of those factors' unknowns."""
        if self.meters is None or self.meter_at is None:
            return np.zeros(len(places), bool), np.zeros(0, int)
        is_fitted = np.isin(places, self.meter_at)
        return is_fitted, self.meters[np.searchsorted(self.meter_at, places[is_fitted])]

    def with_lines(self, known_lines: int, n_lines: int, spread: float) -> "Posterior":
        """For more lines than it has. The new ones have the others' mean factor, and an error of their own."""
        if n_lines == known_lines:
            return self
        known = self.unknowns(known_lines)
        new = len(self.mean) + np.arange(2 * (n_lines - known_lines))
        return replace(
            self,
            mean=np.append(self.mean, np.full(len(new), self.mean[known.lines].mean())),
            root=block_diag(self.root, spread / np.sqrt(3) * np.eye(len(new))),
            groups=known._replace(lines=np.hstack([known.lines, np.split(new, 2)])).to_vector(),
        )


@dataclass(frozen=True, eq=False)
class ModelFamily:
    """Copies of a model whose line impedances are off by a stated uncertainty, or by what calibration has left."""

    model: PowerFlow
    n_lines: int
    uncertainty: UncertaintyParams
    posterior: Posterior | None = None

    @property
    def sensitivity_doubt(self) -> float:
        """The share by which a member's sensitivities may differ from the model's.

        Errors of single lines mostly cancel along a path, so the bias sets it.
        """
        bounds = self.uncertainty
        return min(max(abs(1 - bounds.min_bias), abs(bounds.max_bias - 1), bounds.spread / 2, 0.05), 0.8)

    def around(self, model: PowerFlow, doubt: float) -> Self:
        """The copies of a calibrated model, whose sensitivities may still be wrong by the share `doubt`."""
        narrow = self.uncertainty.changed({"min_bias": 1 - doubt / 2, "max_bias": 1 + doubt / 2, "spread": doubt})
        return type(self)(model, self.n_lines, narrow)

    def meter_errors(self, feeder: Feeder) -> MeterErrors | None:
        """What is known of the lasting errors of the feeder's few meters, if they may have any."""
        if feeder.meters is None:
            return None
        places = feeder.meters.position
        lasting = prior_meter_errors(feeder, self.uncertainty, places).covariance
        factor = np.ones(len(places))
        if self.posterior is not None:
            is_fitted, unknowns = self.posterior.meter_unknowns(places)
            root = self.posterior.root[unknowns].astype(float)
            lasting[is_fitted] = lasting[:, is_fitted] = 0.0
            lasting[np.ix_(is_fitted, is_fitted)] = root @ root.T
            factor = self.posterior.meter_factors(places)
        if not lasting.any():
            return None
        return MeterErrors.of(factor, lasting + np.diag(np.square(feeder.meters.accuracy)))

    def draw(self, rng: np.random.Generator) -> PowerFlow:
        bias = rng.uniform(self.uncertainty.min_bias, self.uncertainty.max_bias)
        line_scale = draw_line_scale(rng, self.n_lines, bias, self.uncertainty.spread)
        return self.model.with_line_scale(line_scale)

    def draw_with(
        self, demand: ProfileDemand, rng: np.random.Generator, steps: int = _STRAY_STEPS
    ) -> tuple[PowerFlow, ProfileDemand]:
        """A copy of the model, and a demand that strays as `uncertainty` says and turns back after so many steps."""
        if self.posterior is None:
            return self.draw(rng), _without_seam(demand.straying(self.uncertainty.strays, rng, steps))
        drawn = self.posterior.drawn(rng)
        factors = drawn.factors(self.n_lines)
        laws = self.uncertainty.strays
        if drawn.reactive is not None:  # the fitted factors stand in for a draw of them
            laws = laws.model_copy(update={"reactive_spread": 0.0})
        strayed = demand.straying(laws, rng, steps, factors.loads)
        return self.model.with_line_scale(factors.lines), drawn.levelled(_without_seam(strayed))


def _without_seam(demand: ProfileDemand) -> ProfileDemand:
    """Its deviations run forwards and then backwards, so that they never jump where they repeat."""

    def mirrored(factor: Array | None) -> Array | None:
        return None if factor is None else np.concatenate([factor, factor[-2:0:-1]])

    return replace(demand, load_factor=mirrored(demand.load_factor), source_factor=mirrored(demand.source_factor))
