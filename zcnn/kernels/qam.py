"""Soft demapping of square QAM in one pass, 16 symbols at a time. `Constellation` holds the plain-torch twin.

Both axes use the real alphabet ``levels``, in label order. ``estimate`` is complex64, ``variance`` broadcasts to it,
and ``prior`` is None or has a last axis of bits that alternate between the real and the imaginary part.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from zcnn.kernels.jit import as_array, kernel, prange, use_torch_threads
from zcnn.kernels.lanes import LANES, load, maximum, minimum, splat, store
from zcnn.kernels.lanes_math import exp, log

_LLR, _MOMENTS, _GRADIENT = range(3)
_FLOOR = -60.0  # keeps exp away from subnormal numbers


def qam_llr(levels: Tensor, estimate: Tensor, variance: Tensor, prior: Tensor | None) -> Tensor:
    """Return posterior LLRs ``[..., bits]``, without gradient."""
    llr = levels.new_empty(*estimate.shape, 2 * (len(levels).bit_length() - 1))
    _run(_LLR, levels, estimate, variance, prior, llr, levels[:0], levels[:0], levels[:0])
    return llr


def qam_moments(levels: Tensor, estimate: Tensor, variance: Tensor, prior: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the posterior mean and variance. Gradients reach ``estimate`` and ``variance``."""
    return _Moments.apply(levels, estimate, variance.expand(estimate.shape), prior)


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, levels: Tensor, estimate: Tensor, variance: Tensor, prior: Tensor | None) -> Any:
        context.save_for_backward(levels, estimate, variance, prior)
        mean, spread = estimate.new_empty(estimate.shape), levels.new_empty(estimate.shape)
        _run(_MOMENTS, levels, estimate, variance, prior, mean, spread, levels[:0], levels[:0])
        return mean, spread

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, mean_grad: Tensor, spread_grad: Tensor) -> Any:
        grads = mean_grad.new_empty(mean_grad.shape), spread_grad.new_empty(spread_grad.shape)
        _run(_GRADIENT, *context.saved_tensors, *grads, mean_grad, spread_grad)
        return None, *grads, None


def _run(job: int, levels: Tensor, estimate: Tensor, variance: Tensor, prior: Tensor | None, *rest: Tensor) -> None:
    prior = levels[:0] if prior is None else prior.expand(*estimate.shape, -1)
    tensors = levels, estimate, variance.expand(estimate.shape), prior, *rest
    _demap(job, use_torch_threads(), *(as_array(tensor).reshape(-1).view(np.float32) for tensor in tensors))


@kernel(inline="always")
def _take(source: np.ndarray, width: int, first: int, count: int, lanes: np.ndarray, row: int) -> None:
    """Spread ``count`` records of ``width`` numbers over as many rows of ``lanes``."""
    part = source[first * width :]
    for field in range(np.uint64(width)):
        for lane in range(np.uint64(count)):
            lanes[np.uint64(row) + field, lane] = part[lane * np.uint64(width) + field]


@kernel(inline="always")
def _give(lanes: np.ndarray, row: int, width: int, first: int, count: int, target: np.ndarray) -> None:
    part = target[first * width :]
    for field in range(np.uint64(width)):
        for lane in range(np.uint64(count)):
            part[lane * np.uint64(width) + field] = lanes[np.uint64(row) + field, lane]


@kernel()
def _demap_range(
    job: int,
    start: int,
    stop: int,
    levels: np.ndarray,
    estimate: np.ndarray,
    variance: np.ndarray,
    prior: np.ndarray,
    out: np.ndarray,
    out_real: np.ndarray,
    mean_grad: np.ndarray,
    spread_grad: np.ndarray,
) -> None:
    size = len(levels)
    bits = round(np.log2(size))
    # Rows of `given`: the estimate's two parts, its variance, three incoming gradients, then the priors.
    given = np.ones((6 + 2 * bits, LANES), np.float32)
    found = np.empty((2 * bits + 1, LANES), np.float32)
    logits = np.empty((size, LANES), np.float32)
    zero = splat(levels, 0)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        _take(estimate, 2, first, count, given, 0)
        _take(variance, 1, first, count, given, 2)
        if job == _GRADIENT:
            _take(mean_grad, 2, first, count, given, 3)
            _take(spread_grad, 1, first, count, given, 5)
        if len(prior):
            _take(prior, 2 * bits, first, count, given, 6)
        precision, both_axes = 1 / load(given, 2), zero
        for axis in range(2):
            value, top = load(given, axis), splat(levels, -np.inf)
            for k in range(size):
                logit = precision * levels[k] * (2 * value - levels[k])
                for bit in range(bits if len(prior) else 0):
                    sign = 2 * (k >> (bits - 1 - bit) & 1) - 1
                    logit += minimum(load(given, 6 + 2 * bit + axis) * sign, 0)
                store(logits, k, logit)
                top = maximum(top, logit)

            if job == _LLR:
                for bit in range(bits):
                    mask = 1 << (bits - 1 - bit)
                    top_one = top_zero = splat(levels, -np.inf)
                    for k in range(size):
                        if k & mask:
                            top_one = maximum(top_one, load(logits, k))
                            top_zero = maximum(top_zero, load(logits, k ^ mask))
                    ones = zeros = zero
                    for k in range(size):
                        if k & mask:
                            ones += exp(maximum(load(logits, k) - top_one, _FLOOR))
                            zeros += exp(maximum(load(logits, k ^ mask) - top_zero, _FLOOR))
                    store(found, 2 * bit + axis, top_one - top_zero + log(ones / zeros))
                continue

            total = mean = spread = zero
            for k in range(size):
                weight = exp(maximum(load(logits, k) - top, _FLOOR))
                store(logits, k, weight)
                total += weight
                mean += weight * levels[k]
            share = 1 / total
            mean *= share
            for k in range(size):
                spread += load(logits, k) * share * (levels[k] - mean) * (levels[k] - mean)
            if job == _MOMENTS:
                store(found, axis, mean)
                both_axes += spread
                continue

            value_grad = zero
            for k in range(size):
                offset = levels[k] - mean
                change = load(given, 3 + axis) * offset + load(given, 5) * (offset * offset - spread)
                logit_grad = load(logits, k) * share * change * precision * offset
                value_grad += 2 * logit_grad
                both_axes += logit_grad * precision * (levels[k] + mean - 2 * value)
            store(found, axis, value_grad)
        if job == _LLR:
            _give(found, 0, 2 * bits, first, count, out)
        else:
            store(found, 2, both_axes)
            _give(found, 0, 2, first, count, out)
            _give(found, 2, 1, first, count, out_real)


@kernel(parallel=True)
def _demap(
    job: int,
    threads: int,
    levels: np.ndarray,
    estimate: np.ndarray,
    variance: np.ndarray,
    prior: np.ndarray,
    out: np.ndarray,
    out_real: np.ndarray,
    mean_grad: np.ndarray,
    spread_grad: np.ndarray,
) -> None:
    for thread in prange(threads):
        start, stop = thread * len(variance) // threads, (thread + 1) * len(variance) // threads
        _demap_range(job, start, stop, levels, estimate, variance, prior, out, out_real, mean_grad, spread_grad)
