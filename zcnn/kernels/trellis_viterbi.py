"""The Viterbi algorithm in numba, with Hagenauer's reliabilities on request.

Survivors are chosen in lanes, and traced back one chain at a time through a ring of the latest steps.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from zcnn.kernels.jit import kernel, prange
from zcnn.kernels.lanes import LANES, load, maximum, splat, store
from zcnn.kernels.trellis_math import IMPOSSIBLE, MAX_LOG, exceeds, inlined, routine, store_whole
from zcnn.kernels.trellis_problem import EXACT, Chains, Signal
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

_PATH, _STATE, _END = 2, 0, 1  # rows of the trace: each lane's current and final state, then the ring of branches


def survivors_compiled(signal: Signal, chains: Chains, release: Tensor, soft: bool, out: Tensor) -> None:
    """The kernel behind `zcnn.kernels.trellis.survivors`."""
    ring = int((release - torch.arange(chains.length)).max()) + 1
    shapes = block_shapes(signal, chains, 2 + (ring if soft else 1))
    shapes += [(ring, chains.states, LANES), (_PATH + ring, LANES)]
    *block, choices, trace = allocate(chains, shapes, [out.dtype] * (len(shapes) - 2) + [torch.int16, torch.int32])
    _run(as_arrays(signal), as_arrays(chains), Block(*block), choices, trace, release.numpy(), soft, out.numpy())


@inlined
def _select(old: Any, new: Any, metrics: Any, labels: Any, bits: int, choices: Any) -> None:
    """Keep the best branch into each state, and note the oldest symbol of the state that it came from."""
    states = len(old) - 2
    level, best = load(old, states), splat(old, IMPOSSIBLE)
    for state in range(states):
        total = load(old, state >> bits) + load(metrics, labels[state])
        choice = splat(old, 0)
        for oldest in range(1, 1 << bits):
            branch = state + oldest * states
            path = load(old, branch >> bits) + load(metrics, labels[np.uint64(branch)])
            choice = exceeds(path, total) if bits == 1 else maximum(choice, exceeds(path, total) * oldest)
            total = maximum(total, path)
        total -= level
        best = maximum(best, total)
        store(new, state, total)
        store_whole(choices, state, choice)
    store(new, states, best)


@inlined
def _best_states(vector: Any, trace: Any) -> None:
    best, choice = load(vector, 0), splat(vector, 0)
    for state in range(1, len(vector) - 2):
        choice = maximum(choice, exceeds(load(vector, state), best) * state)
        best = maximum(best, load(vector, state))
    store_whole(trace, _STATE, choice)


@inlined
def _start_exactly(chains: Chains, block: Block, trace: Any, mode: int) -> None:
    """Start each lane in the state of its best tail-biting path."""
    vectors, states = block.vectors, block.vectors.shape[1] - 2
    best, choice, zero = splat(vectors, IMPOSSIBLE), splat(vectors, 0), np.int64(0)
    for state in range(states):
        reset(vectors[1], state, mode)
        advance(block, chains.labels, chains.bits, mode, np.bool_(False), zero + 1, zero + 2, zero, chains.length)
        score = load(vectors, (2, state)) + load(vectors, (2, states + 1))
        choice = maximum(choice, exceeds(score, best) * state)
        best = maximum(best, score)
    store_whole(trace, _END, choice)
    reset(vectors[1], states, mode)
    for lane in range(LANES):
        vectors[1, trace[_END, lane], lane] = 0


@inlined
def _weigh_rivals(
    chains: Chains, start: int, block: Block, choices: Any, trace: Any, step: int, first: int, last: int, out: Any
) -> None:
    """Lower the reliability of symbols ``first`` to ``last`` to the lead over each rival that ``step`` drops."""
    ring, states, bits = len(choices), choices.shape[1], chains.bits
    metrics = block.metrics[metric_row(block, step % chains.length, np.int64(MAX_LOG))]
    alpha, newest = block.vectors[1 + step % (ring + 1)], step % ring
    for lane in range(min(LANES, len(chains.frame) - start)):
        chain, winner = start + lane, trace[_PATH + newest, lane]
        score = alpha[winner >> bits, lane] + metrics[chains.labels[winner], lane]
        for oldest in range(1 << bits):
            rival, t, row = (winner & (states - 1)) + oldest * states, step, newest
            lead = score - (alpha[rival >> bits, lane] + metrics[chains.labels[rival], lane])
            while t >= first and rival != trace[_PATH + row, lane]:
                differing = (rival ^ trace[_PATH + row, lane]) & ((1 << bits) - 1)
                if differing and t <= last:
                    llr = out[chains.frame[chain], (chains.first[chain] + t * chains.stride[chain]) % out.shape[1]]
                    for bit in range(bits):
                        if differing >> (bits - 1 - bit) & 1 and lead < abs(llr[bit]):
                            llr[bit] = lead if llr[bit] > 0 else -lead
                t, row = t - 1, row - 1 if row else ring - 1
                if t >= first:
                    rival = (rival >> bits) + choices[row, rival >> bits, lane] * states


@routine
def _run_block(
    chains: Chains, start: int, block: Block, choices: Any, trace: Any, release: Any, soft: bool, out: Any
) -> None:
    vectors, labels, bits, length = block.vectors, chains.labels, chains.bits, chains.length
    ring, states, slots, mode = len(choices), choices.shape[1], len(vectors) - 1, np.int64(MAX_LOG)
    size, n, one = -IMPOSSIBLE if soft else 1.0, np.uint64(out.shape[1]), np.int64(1)
    if chains.boundary == EXACT:
        _start_exactly(chains, block, trace, mode)
    else:
        reset(vectors[1], -one, mode)
        reset(vectors[2], -one, mode)
        advance(block, labels, bits, mode, np.bool_(False), one + 1, one, -chains.overlap % length, chains.overlap)
    first = traced = 0
    for step in range(release[-1] + 1):
        old, new = vectors[1 + step % slots], vectors[1 + (step + 1) % slots]
        metrics = block.metrics[metric_row(block, step % length, mode)]
        if bits == 1:
            _select(old, new, metrics, labels, 1, choices[step % ring])
        else:
            _select(old, new, metrics, labels, bits, choices[step % ring])
        if release[first] != step:
            continue
        last = first
        while last + 1 < length and release[last + 1] == step:
            last += 1

        _best_states(new, trace)
        if chains.boundary == EXACT and step == length - 1:
            for lane in range(LANES):
                trace[_STATE, lane] = trace[_END, lane]
        for t in range(step, first - 1, -1):
            row, changed = np.uint64(t % ring), t >= traced
            path = trace[_PATH + t % ring]
            for lane in range(LANES):
                branch = trace[_STATE, lane] + choices[row, np.uint64(trace[_STATE, lane]), lane] * states
                changed |= path[lane] != branch
                path[lane], trace[_STATE, lane] = branch, branch >> bits
            if not changed:  # every lane has joined the path that was traced before
                break
        traced = step + 1

        for lane in range(min(LANES, len(chains.frame) - start)):
            chain, at = start + lane, first % ring
            llr, stride = out[chains.frame[chain]], np.uint64(chains.stride[chain])
            index = np.uint64(chains.first[chain] + first * chains.stride[chain]) % n
            for _ in range(first, last + 1):
                for bit in range(bits):
                    llr[index, bit] = size * (2 * (trace[np.uint64(_PATH + at), lane] >> (bits - 1 - bit) & 1) - 1)
                index, at = next_index(index, stride, n), 0 if at + 1 == ring else at + 1
        if soft:
            for t in range(first, step + 1):
                _weigh_rivals(chains, start, block, choices, trace, t, first, last, out)
        first = last + 1


@kernel(parallel=True)
def _run(
    signal: Signal, chains: Chains, blocks: Block, choices: Any, trace: Any, release: Any, soft: bool, out: Any
) -> None:
    threads = len(trace)
    for thread in prange(threads):
        block = own_block(blocks, thread)
        for start in range(np.int64(thread) * LANES, len(chains.frame), threads * LANES):
            gather(signal, chains, start, block, np.int64(MAX_LOG))
            _run_block(chains, start, block, choices[thread], trace[thread], release, soft, out)
