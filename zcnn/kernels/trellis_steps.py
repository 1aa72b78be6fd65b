"""The steps that BCJR and Viterbi share, on 16 chains at a time, one in each lane.

A vector of path weights is ``[states + 2, LANES]``. After the states come their largest weight, which the next
step divides by, and the logarithm of all that was divided out so far.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from zcnn.kernels.jit import as_array, use_torch_threads
from zcnn.kernels.lanes import LANES, cload, imag, load, maximum, real, splat, store
from zcnn.kernels.trellis_math import IMPOSSIBLE, LOG, MAX_LOG, PROBABILITY, exp, inlined, plus, routine, times
from zcnn.kernels.trellis_problem import EXACT, Chains, Signal

MAX_WORKSPACE_BYTES = 3 * 2**29  # of all threads together
_CACHED_METRICS = 2**14  # vectors; beyond the processor's cache it is quicker to work them out again

# Probabilities are kept between these, so that the product of two is a normal float32. The floor lets a path
# jump to any state with probability 2⁻⁹⁶, and so limits an LLR to about 65.
_CEILING, _FLOOR = 2.0**48, 2.0**-48


class Block(NamedTuple):
    """One thread's workspace. The last axis of each array is the lane, twice over where values are complex."""

    observed: Any  # [length, 1 + taps, 2·LANES]: y and the taps, scaled to unit noise
    logits: Any  # [length, K, LANES]
    points: Any  # [M, 2·LANES]
    residual: Any  # [labels, 2·LANES]
    metrics: Any  # [length or 1, labels, LANES]
    vectors: Any  # [slots, states + 2, LANES]


def block_shapes(signal: Signal, chains: Chains, slots: int) -> list[tuple[int, ...]]:
    length, labels = chains.length, chains.label_count(signal)
    cached = length * labels <= _CACHED_METRICS * (16 if chains.boundary == EXACT else 1)
    return [
        (length, 1 + chains.taps, 2 * LANES),
        (length, signal.logits.shape[2], LANES),
        (len(signal.points), 2 * LANES),
        (labels, 2 * LANES),
        (length if cached else 1, labels, LANES),
        (slots, chains.states + 2, LANES),
    ]


def allocate(chains: Chains, shapes: list[tuple[int, ...]], dtypes: list[torch.dtype]) -> list[np.ndarray]:
    """Return an array of each shape for as many threads as have work and fit in memory, threads first."""
    size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in zip(shapes, dtypes, strict=True))
    if size > MAX_WORKSPACE_BYTES:
        raise ValueError(
            f"a trellis of {chains.states} states over {chains.length} symbols needs {size / 2**30:.1f} GB, past the "
            f"limit of {MAX_WORKSPACE_BYTES / 2**30} GB; use a shorter frame, or ReducedBCJR with fewer states"
        )
    threads = min(use_torch_threads(), -(-len(chains.frame) // LANES), MAX_WORKSPACE_BYTES // size)
    # torch aligns its memory to a whole vector, and numpy does not.
    return [torch.empty(threads, *shape, dtype=dtype).numpy() for shape, dtype in zip(shapes, dtypes, strict=True)]


def as_arrays(values: Any) -> Any:
    return type(values)(*(as_array(value) if isinstance(value, torch.Tensor) else value for value in values))


@inlined
def own_block(blocks: Block, thread: int) -> Block:
    a, b, c, d, e, f = blocks
    return Block(a[thread], b[thread], c[thread], d[thread], e[thread], f[thread])


@inlined
def next_index(index: Any, stride: Any, n: Any) -> Any:
    """Return (index + stride) mod n for unsigned values, without a division or a jump."""
    return min(index + stride, index + stride - n)


@routine
def gather(signal: Signal, chains: Chains, start: int, block: Block, mode: int) -> None:
    """Lay the chains from ``start`` side by side, and work out their metrics if those are to be kept."""
    observed, logits, n = block.observed, block.logits, np.uint64(signal.logits.shape[1])
    for point in range(len(block.points)):
        store(block.points, point, splat(observed, signal.points[point].real))
        store(block.points, (point, LANES), splat(observed, signal.points[point].imag))
    # Steps go in tiles, so that the 16 lanes find each other's cache lines.
    for tile in range(0, chains.length, 32):
        steps = range(np.uint64(tile), np.uint64(min(tile + 32, chains.length)))
        for t in steps:
            for column in range(2 * observed.shape[1]):
                store(observed, (t, 0, column * LANES), splat(observed, 0))
        for lane in range(LANES):
            chain = min(start + lane, len(chains.frame) - 1)
            frame, stride = chains.frame[chain], np.uint64(chains.stride[chain])
            first = np.uint64(chains.first[chain] + tile * chains.stride[chain]) % n
            index = first
            for t in steps:
                for k in range(logits.shape[1]):
                    logits[t, k, lane] = signal.logits[np.uint64(frame), index, k]
                index = next_index(index, stride, n)
            if chains.taps == 0:
                continue
            first, scale = next_index(first, np.uint64(chains.shift[chain]), n), signal.scale[frame]
            for path in range(-1, signal.gain.shape[1]):
                if path < 0:
                    values, gain, column = signal.y[frame], signal.y.dtype.type(scale), np.uint64(0)
                else:
                    values, gain = signal.table[signal.cell[frame, path]], signal.gain[frame, path] * scale
                    column = np.uint64(1 + chains.slot[signal.position[frame, path]])
                index = first
                for t in steps:
                    value = values[index] * gain
                    observed[t, column, lane] += value.real
                    observed[t, column, lane + LANES] += value.imag
                    index = next_index(index, stride, n)
    if len(block.metrics) == chains.length:
        for step in range(chains.length):
            _fill_metrics(block, step, block.metrics[step], mode)


@routine
def _fill_metrics(block: Block, t: int, metrics: Any, mode: int) -> None:
    residual, logits, count = block.residual, block.logits, 1
    store(residual, 0, cload(block.observed, (t, 0)))
    for tap in range(1, block.observed.shape[1]):
        value = cload(block.observed, (t, tap))
        for point in range(len(block.points) - 1, -1, -1):
            sent = value * cload(block.points, point)
            for k in range(count):
                store(residual, point * count + k, cload(residual, k) - sent)
        count *= len(block.points)
    best = splat(metrics, IMPOSSIBLE)
    for k in range(len(metrics)):
        error = cload(residual, k & (count - 1))
        metric = load(logits, (t, k & (logits.shape[1] - 1))) if logits.shape[1] else splat(metrics, 0)
        metric = metric - real(error) * real(error) - imag(error) * imag(error)
        best = maximum(best, metric)
        store(metrics, k, metric)
    if mode == PROBABILITY:
        for k in range(len(metrics)):
            store(metrics, k, exp(maximum(load(metrics, k) - best, math.log(_FLOOR / _CEILING))) * _CEILING)


@inlined
def metric_row(block: Block, t: int, mode: int) -> int:
    """Return the row of ``block.metrics`` that holds step t."""
    if len(block.metrics) == len(block.observed):
        return t
    _fill_metrics(block, t, block.metrics[0], mode)
    return 0


@routine
def reset(vector: Any, state: int, mode: int) -> None:
    """Put all weight on ``state``, or the same on every state if it is negative."""
    certain = _CEILING if mode == PROBABILITY else 0.0
    for other in range(len(vector)):
        possible = state < 0 or other == state or other >= len(vector) - 2
        store(vector, other, splat(vector, certain if possible else IMPOSSIBLE))


@inlined
def _step(old: Any, new: Any, metrics: Any, labels: Any, bits: int, mode: int, backward: bool) -> None:
    states = len(old) - 2
    level = load(old, states)
    scale = 1.0 / level if mode == PROBABILITY else level
    spacing, gap, drop = (1 << bits, 1, 0) if backward else (1, states, bits)
    best = splat(old, IMPOSSIBLE)
    for state in range(states):
        branch = state * spacing
        total = times(load(old, (branch >> drop) & (states - 1)), load(metrics, labels[np.uint64(branch)]), mode)
        for _ in range(1, 1 << bits):
            branch += gap
            path = times(load(old, (branch >> drop) & (states - 1)), load(metrics, labels[np.uint64(branch)]), mode)
            total = plus(total, path, mode)
        total = total * scale + _FLOOR if mode == PROBABILITY else total - scale
        best = maximum(best, total)
        store(new, state, total)
    store(new, states, best)
    store(new, states + 1, load(old, states + 1) + level)


@routine
def advance(
    block: Block, labels: Any, bits: int, mode: int, backward: bool, source: int, target: int, t: int, count: int
) -> None:
    """Run ``count`` steps from step t, round the chain, from one slot to another. Slot 0 is the scratch."""
    length = len(block.observed)
    for left in range(count - 1, -1, -1):
        written = 0 if left & 1 else target
        old, new, metrics = block.vectors[source], block.vectors[written], block.metrics[metric_row(block, t, mode)]
        # Constant arguments give each case a loop of its own.
        if mode == LOG:
            _step(old, new, metrics, labels, bits, LOG, backward)
        elif mode == MAX_LOG:
            _step(old, new, metrics, labels, bits, MAX_LOG, backward)
        elif bits > 1:
            _step(old, new, metrics, labels, bits, PROBABILITY, backward)
        elif backward:
            _step(old, new, metrics, labels, 1, PROBABILITY, True)
        else:
            _step(old, new, metrics, labels, 1, PROBABILITY, False)
        source = written
        t += -1 if backward else 1
        t = length - 1 if t < 0 else 0 if t == length else t
