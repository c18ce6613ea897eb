"""The grids that the true one might be."""

from dataclasses import dataclass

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

    On a large grid, neighbours share one of its `groups`.
    """

    mean: Array
    root: Array  # times its transpose, the covariance
    groups: Array

    def factors(self, n_lines: int, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        """Those of the lines as two rows, and those of the loads. Without `rng`, the most probable ones."""
        drawn = self.mean if rng is None else self.mean + self.root @ rng.standard_normal(self.root.shape[1])
        lines, loads = np.split(np.exp(drawn[self.groups]), [2 * n_lines])
        return lines.reshape(2, n_lines), loads

    def with_lines(self, n_lines: int, n_buses: int, spread: float) -> "Posterior":
        """For more lines than it has. The new ones have the others' mean factor, and their own error."""
        lines, loads = np.split(self.groups, [-n_buses])
        new = len(self.mean) + np.arange(2 * n_lines - len(lines))
        groups = np.append(np.hstack([lines.reshape(2, -1), new.reshape(2, -1)]), loads)
        root = block_diag(self.root, spread / np.sqrt(3) * np.eye(len(new))) if len(new) else self.root
        return Posterior(np.append(self.mean, np.full(len(new), self.mean[lines].mean())), root, groups)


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
        lines, lasting = self.posterior.factors(self.n_lines, rng)
        return self.model.with_line_scale(lines), demand.straying(self.uncertainty.strays, rng, steps, lasting)
