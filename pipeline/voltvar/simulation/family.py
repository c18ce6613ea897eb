"""The grids that the true one might be."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from voltvar.config.params import UncertaintyParams
from voltvar.grid import PowerFlow
from voltvar.grid.perturbation import draw_line_scale
from voltvar.runtime.types import Array
from voltvar.simulation.demand import ProfileDemand

_STRAY_STEPS = 101  # more than a day, and prime, so that the days meet them in different phases


@dataclass(frozen=True, eq=False)
class Posterior:
    """A Gaussian over the logarithms of the factors on each line's r, each line's x and each bus's load.

    On a large grid, neighbours share one of its `groups`. A log's has two `levels` as well: the factors on all loads'
    reactive power, and on the source's voltage.
    """

    mean: Array
    root: Array  # times its transpose, the covariance
    groups: Array
    levels: Array | None = None

    def at(self, standard: Array) -> "Posterior":
        """With its mean moved by so many standard deviations."""
        return replace(self, mean=self.mean + self.root @ standard)

    def drawn(self, rng: np.random.Generator) -> "Posterior":
        return self.at(rng.standard_normal((self.root.shape[1],)))

    def factors(self, n_lines: int) -> tuple[Array, Array]:
        """The most probable ones of the lines, as two rows, and of the loads."""
        lines, loads = np.split(np.exp(self.mean[self.groups]), [2 * n_lines])
        return lines.reshape(2, n_lines), loads

    def levelled(self, demand: ProfileDemand) -> ProfileDemand:
        if self.levels is None or demand.load_mva is None:
            return demand
        (reactive, source), (load_mw, load_mvar) = np.exp(self.mean[self.levels]), demand.load_mva
        return replace(
            demand,
            q_mvar=demand.q_mvar + (reactive - 1) * load_mvar,
            load_mva=np.stack([load_mw, reactive * load_mvar]),
            source_factor=source * (np.ones(1) if demand.source_factor is None else demand.source_factor),
        )

    def with_lines(self, n_lines: int, n_buses: int, spread: float) -> "Posterior":
        """For more lines than it has. The new ones have the others' mean factor, and their own error."""
        lines, loads = np.split(self.groups, [-n_buses])
        new = len(self.mean) + np.arange(2 * n_lines - len(lines))
        groups = np.append(np.hstack([lines.reshape(2, -1), new.reshape(2, -1)]), loads)
        root = block_diag(self.root, spread / np.sqrt(3) * np.eye(len(new))) if len(new) else self.root
        return Posterior(np.append(self.mean, np.full(len(new), self.mean[lines].mean())), root, groups, self.levels)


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

    def draw(self, rng: np.random.Generator) -> PowerFlow:
        bias = rng.uniform(self.uncertainty.min_bias, self.uncertainty.max_bias)
        line_scale = draw_line_scale(rng, self.n_lines, bias, self.uncertainty.spread)
        return self.model.with_line_scale(line_scale)

    def draw_with(
        self, demand: ProfileDemand, rng: np.random.Generator, steps: int = _STRAY_STEPS
    ) -> tuple[PowerFlow, ProfileDemand]:
        """A copy of the model, and a demand that strays as `uncertainty` says and repeats after so many steps."""
        if self.posterior is None:
            return self.draw(rng), demand.straying(self.uncertainty.strays, rng, steps)
        lines, lasting = (drawn := self.posterior.drawn(rng)).factors(self.n_lines)
        strayed = demand.straying(self.uncertainty.strays, rng, steps, lasting)
        return self.model.with_line_scale(lines), drawn.levelled(strayed)
