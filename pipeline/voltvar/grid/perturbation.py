"""Copies of a net with other line impedances."""

import copy

import numpy as np

from voltvar.runtime.types import Array, Net


def draw_line_scale(rng: np.random.Generator, n_lines: int, bias: float, spread: float) -> Array:
    """Factors `bias` × U(1 − `spread`, 1 + `spread`): a row for r and a row for x."""
    return bias * rng.uniform(1 - spread, 1 + spread, size=(2, n_lines))


def scale_lines(net: Net, line_scale: Array) -> Net:
    scaled = copy.deepcopy(net)
    scaled.line["r_ohm_per_km"] *= line_scale[0]
    scaled.line["x_ohm_per_km"] *= line_scale[1]
    return scaled


def perturb(net: Net, seed: int, bias: float, spread: float) -> Net:
    """A copy of `net` with each line's r and x multiplied by `bias` × U(1 − `spread`, 1 + `spread`)."""
    return scale_lines(net, draw_line_scale(np.random.default_rng(seed), len(net.line), bias, spread))
