"""The forward-backward recursion in numba.

The backward pass needs the forward weights in reverse order. They are kept on a stack of fixed size: where it
cannot hold every step, it holds checkpoints, and the steps between them are run again.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from zcnn.kernels.jit import kernel, prange
from zcnn.kernels.lanes import LANES, load, maximum, splat, store
from zcnn.kernels.trellis_math import IMPOSSIBLE, LOG, PROBABILITY, inlined, log, plus, routine, times
from zcnn.kernels.trellis_problem import EXACT, WRAP, Chains, Signal
from zcnn.kernels.trellis_steps import (
    Block,
    advance,
    allocate,
    as_arrays,
    block_shapes,
    gather,
    metric_row,
    next_index,
    own_block,
    reset,
)

_STACK_VECTORS = 2**16  # rows of 16 lanes that the stack aims for
_BETA, _STACK = 1, 3  # slots 1 and 2 take turns for the backward weights, and the stack starts at slot 3


def posteriors_compiled(signal: Signal, chains: Chains, mode: int, by_label: bool, per_bit: bool, out: Tensor) -> None:
    """The kernel behind `zcnn.kernels.trellis.posteriors`."""
    length, by_label = chains.length, by_label or chains.memory == 0
    if mode == PROBABILITY and (by_label or chains.boundary != WRAP):
        mode = LOG
    depth = min(length + 1, max(_STACK_VECTORS // chains.states, length.bit_length() + 16))
    width = chains.label_count(signal) if by_label else 1 << chains.bits
    shapes = block_shapes(signal, chains, _STACK + depth)
    # Row 0 of the sums is the scratch; under EXACT, the others add up each step over the start states.
    shapes += [(2 + length * (chains.boundary == EXACT), width, LANES), (_STACK + depth,), (LANES,)]
    *block, sums, steps, index = allocate(chains, shapes, [out.dtype] * (len(shapes) - 2) + [torch.int64] * 2)
    arrays = as_arrays(signal), as_arrays(chains), Block(*block)
    _run(*arrays, sums, steps, index.view(np.uint64), mode, by_label, per_bit, out.numpy())


@inlined
def _symbol_sums(alpha: Any, beta: Any, sums: Any, mode: int) -> None:
    """Add up the states by their newest symbol."""
    for symbol in range(0, len(sums), 2):
        even = times(load(alpha, symbol), load(beta, symbol), mode)
        odd = times(load(alpha, symbol + 1), load(beta, symbol + 1), mode)
        state = symbol + len(sums)
        while state < len(alpha) - 2:
            even = plus(even, times(load(alpha, state), load(beta, state), mode), mode)
            odd = plus(odd, times(load(alpha, state + 1), load(beta, state + 1), mode), mode)
            state += len(sums)
        store(sums, symbol, log(even) if mode == PROBABILITY else even)
        store(sums, symbol + 1, log(odd) if mode == PROBABILITY else odd)


@inlined
def _label_sums(alpha: Any, beta: Any, metrics: Any, labels: Any, bits: int, sums: Any, mode: int) -> None:
    for label in range(len(sums)):
        store(sums, label, splat(sums, IMPOSSIBLE))
    for branch in range(len(labels)):
        path = load(alpha, branch >> bits) + load(beta, branch & (len(beta) - 3))
        store(sums, labels[branch], plus(load(sums, labels[branch]), path, mode))
    for label in range(len(sums)):
        store(sums, label, load(sums, label) + load(metrics, label))


@inlined
def _reduce(sums: Any, result: Any, mode: int, per_bit: bool, width: int) -> None:
    """Turn log weights into ``width`` LLRs, or into log weights whose largest is 0."""
    if not per_bit:
        best = load(sums, 0)
        for k in range(1, width):
            best = maximum(best, load(sums, k))
        for k in range(width):
            store(result, k, load(sums, k) - best)
        return
    for bit in range(width):
        place = 1 << (width - 1 - bit)
        zero, one = load(sums, 0), load(sums, place)
        for k in range(1, len(sums)):
            if not k & place:
                zero, one = plus(zero, load(sums, k), mode), plus(one, load(sums, k + place), mode)
        store(result, bit, one - zero)


@routine
def _run_block(
    chains: Chains,
    start: int,
    block: Block,
    sums: Any,
    steps: Any,
    index: Any,
    mode: int,
    by_label: bool,
    per_bit: bool,
    out: Any,
) -> None:
    vectors, labels, bits, length = block.vectors, chains.labels, chains.bits, chains.length
    states, n, lanes = vectors.shape[1] - 2, np.uint64(out.shape[1]), min(LANES, len(chains.frame) - start)
    runs = states if chains.boundary == EXACT else 1
    # Plain ints: numba would compile `advance` anew for each constant.
    stack, forward, backward, one = np.int64(_STACK), np.bool_(False), np.bool_(True), np.int64(1)
    for lane in range(lanes):
        index[lane] = (chains.first[start + lane] + (length - 1) * chains.stride[start + lane]) % out.shape[1]
    for run in range(runs):
        beta, top = np.int64(_BETA), stack
        reset(vectors[stack], -1 if chains.boundary == WRAP else run, mode)
        reset(vectors[beta], -1 if chains.boundary == WRAP else run, mode)
        if chains.boundary == WRAP and chains.overlap:
            advance(block, labels, bits, mode, forward, beta, stack, -chains.overlap % length, chains.overlap)
            advance(block, labels, bits, mode, backward, beta, beta + 1, (chains.overlap - 1) % length, chains.overlap)
            beta += 1
        steps[top] = 0
        for t in range(length - 1, -1, -1):
            wanted = t if by_label else t + 1
            while steps[top] > wanted:
                top -= 1
            while steps[top] < wanted:
                distance, free = wanted - steps[top], len(vectors) - 1 - top
                # With f slots free, f(f + 1)/2 steps can be reversed by running each of them twice.
                jump = min(free, max(1, distance - free + 1)) if 2 * distance <= free * (free + 1) else distance // 2
                advance(block, labels, bits, mode, forward, top, top + 1, steps[top], jump)
                steps[top + 1] = steps[top] + jump
                top += 1

            total = sums[0]
            if by_label:
                metrics = block.metrics[metric_row(block, t, mode)]
                _label_sums(vectors[top], vectors[beta], metrics, labels, bits, total, mode)
            elif mode == PROBABILITY:
                _symbol_sums(vectors[top], vectors[beta], total, PROBABILITY)
            else:
                _symbol_sums(vectors[top], vectors[beta], total, mode)
            if runs > 1:
                removed = load(vectors, (top, states + 1)) + load(vectors, (beta, states + 1))
                for k in range(len(total)):
                    weight = load(total, k) + removed
                    store(sums, (2 + t, k), plus(load(sums, (2 + t, k)), weight, mode) if run else weight)
                total = sums[2 + t]
            advance(block, labels, bits, mode, backward, beta, 3 - beta, t, one)
            beta = 3 - beta

            if run == runs - 1:
                _reduce(total, sums[1], max(mode, LOG), per_bit, out.shape[2])
                for lane in range(lanes):
                    chain = np.uint64(start + lane)
                    for k in range(out.shape[2]):
                        out[np.uint64(chains.frame[chain]), index[lane], k] = sums[1, k, lane]
                    index[lane] = next_index(index[lane], n - np.uint64(chains.stride[chain]), n)


@kernel(parallel=True)
def _run(
    signal: Signal,
    chains: Chains,
    blocks: Block,
    sums: Any,
    steps: Any,
    index: Any,
    mode: int,
    by_label: bool,
    per_bit: bool,
    out: Any,
) -> None:
    threads = len(sums)
    for thread in prange(threads):
        block = own_block(blocks, thread)
        for start in range(np.int64(thread) * LANES, len(chains.frame), threads * LANES):
            gather(signal, chains, start, block, mode)
            _run_block(chains, start, block, sums[thread], steps[thread], index[thread], mode, by_label, per_bit, out)
