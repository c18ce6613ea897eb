"""The grids that the true one might be."""

from dataclasses import dataclass

import numpy as np

from voltvar.config.params import UncertaintyParams
from voltvar.grid import PowerFlow
from voltvar.grid.perturbation import draw_line_scale


@dataclass(frozen=True, eq=False)
class ModelFamily:
    """Copies of a model whose line impedances are off by a stated uncertainty."""

    model: PowerFlow
    n_lines: int
    uncertainty: UncertaintyParams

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
