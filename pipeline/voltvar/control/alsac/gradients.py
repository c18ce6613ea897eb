"""Gradients written by hand, for networks so small that autograd's bookkeeping costs three times their arithmetic.

They work on NumPy's views of the tensors on a CPU, and on the tensors themselves elsewhere. The batch is the last axis,
so that a sum over a few devices adds whole rows.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from voltvar.control.alsac.networks import Actor
from voltvar.control.controller.proposal import MAX_LOG_STD, MIN_LOG_STD

Values = Any  # an array or a tensor


def view(tensor: Tensor) -> Values:
    """It shares the tensor's memory."""
    return tensor.numpy(force=True) if tensor.is_cpu else tensor.detach()


def library(values: Values) -> Any:
    return torch if isinstance(values, Tensor) else np


def columns(rows: Tensor) -> Values:
    """With the batch last."""
    values = view(rows).T
    return values.contiguous() if isinstance(values, Tensor) else values.copy()


def under_ones(*parts: Values) -> Values:
    return library(parts[0]).concatenate([library(parts[0]).ones_like(parts[0][:1]), *parts])


def huber(errors: Values, width: float) -> tuple[float, Values]:
    """The mean of torch's `smooth_l1_loss`, and its gradient."""
    slope, count = (errors / width).clip(-1, 1), math.prod(errors.shape)
    return float((slope * (errors - 0.5 * width * slope)).sum()) / count, slope / count


def actor_outputs(actor: Actor, seen: Values, relu: bool) -> tuple[Values, Values, Callable[..., list[Values]]]:
    """As `Actor.forward`, and a function from the gradients of those two to the parameters'."""
    xp, body = library(seen), actor.body
    weights, shortcut = [view(each) for each in body.weights], None if body.shortcut is None else view(body.shortcut)
    layers, slopes = [seen[None, : weights[0].shape[1]] if actor.views is None else seen[view(actor.views)]], []
    for weight, bias in zip(weights, body.biases, strict=True):
        outputs = weight.mT @ layers[-1]
        outputs += view(bias).mT
        if len(layers) < len(weights):
            gate = outputs > 0 if relu else 0.5 * xp.tanh(0.5 * outputs) + 0.5
            layers.append(outputs * gate)
            slopes.append(gate if relu else gate + layers[-1] * (1 - gate))
    if shortcut is not None:
        outputs += shortcut.mT @ layers[0]
    mean, raw = outputs.reshape(len(outputs), 2, -1, seen.shape[1]).swapaxes(0, 1).reshape(2, -1, seen.shape[1])
    log_std = raw.clip(MIN_LOG_STD, MAX_LOG_STD)

    def gradients(by_mean: Values, by_log_std: Values) -> list[Values]:
        shape = len(outputs), -1, seen.shape[1]
        by_layer = xp.concatenate([by_mean.reshape(shape), (by_log_std * (log_std == raw)).reshape(shape)], axis=1)
        found = [] if shortcut is None else [layers[0] @ by_layer.mT]
        for layer in reversed(range(len(weights))):
            found[:0] = layers[layer] @ by_layer.mT, by_layer.sum(2)[:, None]
            if layer:
                by_layer = weights[layer] @ by_layer
                by_layer *= slopes[layer - 1]
        return found

    return mean, log_std, gradients


def squashed(
    mean: Values, log_std: Values, noise: Values
) -> tuple[Values, float, Callable[..., tuple[Values, Values]]]:
    """As `Actor.squashed`, with the mean entropy, and a function from the gradients of those two to the arguments'."""
    xp, count = library(mean), mean.shape[1]
    spread = xp.exp(log_std) * noise
    actions, size = xp.tanh(mean + spread), abs(mean + spread)
    log_slope = 2 * (math.log(2) - size - xp.log1p(xp.exp(-2 * size)))
    entropy = float((0.5 * noise * noise + log_std + log_slope).sum()) / count + len(mean) * 0.5 * math.log(2 * math.pi)

    def gradients(by_actions: Values, by_entropy: float) -> tuple[Values, Values]:
        by_mean = by_actions * (1 - actions * actions) - (2 * by_entropy / count) * actions
        return by_mean, by_mean * spread + by_entropy / count

    return actions, entropy, gradients
