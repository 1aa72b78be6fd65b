"""Sums of delayed complex tones: g·exp(j2π·rate·(k − delay)), as coefficients or applied to a signal.

``gain``, ``delay`` and ``rate`` are ``[B, L]``: complex, int64 and float64, in turns per sample.
"""

import numpy as np
import torch
from torch import Tensor

from zcnn._tables import phasor
from zcnn.kernels.jit import as_array, kernel, prange, runs_compiled, use_torch_threads


def tone_rows(gain: Tensor, delay: Tensor, rate: Tensor, rows: int, length: int) -> Tensor:
    """Return ``[B, rows, length]``, where each tone is added to the row of its delay."""
    if not runs_compiled(gain, rate):
        return tone_rows_torch(gain, delay, rate, rows, length)
    out = gain.new_empty(len(gain), rows, length)
    _tone_rows(as_array(gain), as_array(delay), as_array(rate), out.numpy(), use_torch_threads())
    return out


def tone_rows_torch(gain: Tensor, delay: Tensor, rate: Tensor, rows: int, length: int) -> Tensor:
    time = torch.arange(length, device=gain.device) - delay[..., None]
    tones = gain[..., None] * phasor(rate[..., None] * time).to(gain.dtype)
    return gain.new_zeros(len(gain), rows, length).scatter_add(1, delay[..., None].expand_as(tones), tones)


def tone_filter(signal: Tensor, gain: Tensor, delay: Tensor, rate: Tensor, origin: int) -> Tensor:
    """Return out[k] = Σ gain·signal[k − delay]·exp(j2π·rate·(k − origin − delay)), shaped like ``signal``."""
    if not runs_compiled(signal, gain, rate):
        return tone_filter_torch(signal, gain, delay, rate, origin)
    out = signal.new_empty(signal.shape)
    arrays = as_array(signal), as_array(gain), as_array(delay), as_array(rate)
    _tone_filter(*arrays, origin, out.numpy(), use_torch_threads())
    return out


def tone_filter_torch(signal: Tensor, gain: Tensor, delay: Tensor, rate: Tensor, origin: int) -> Tensor:
    out = torch.zeros_like(signal)
    for tone in range(gain.shape[1]):
        source = torch.arange(signal.shape[1], device=signal.device) - delay[:, tone, None]
        rotation = phasor(rate[:, tone, None] * (source - origin)).to(signal.dtype)
        out = out + gain[:, tone, None] * rotation * signal.gather(1, source.clamp(min=0)) * (source >= 0)
    return out


@kernel()
def _fill_tone(tone: np.ndarray, gain: complex, rate: float, start: int) -> None:
    """Write gain·exp(j2π·rate·(start + k)) by doubling: two sines in all, and log2(N) roundings a sample."""
    rotor = np.exp(2j * np.pi * rate)
    tone[0] = gain * np.exp(2j * np.pi * rate * start)
    filled = 1
    while filled < len(tone):
        step = tone.dtype.type(rotor)
        later = tone[filled : 2 * filled]
        for k in range(len(later)):
            later[k] = tone[k] * step
        rotor *= rotor
        filled *= 2


@kernel(parallel=True)
def _tone_rows(gain: np.ndarray, delay: np.ndarray, rate: np.ndarray, out: np.ndarray, threads: int) -> None:
    frames = len(out)
    for thread in prange(threads):
        tone = np.empty(out.shape[2], out.dtype)
        for frame in range(thread * frames // threads, (thread + 1) * frames // threads):
            out[frame].fill(0)
            for i in range(gain.shape[1]):
                _fill_tone(tone, gain[frame, i], rate[frame, i], -delay[frame, i])
                row = out[frame, delay[frame, i]]
                for k in range(len(row)):
                    row[k] += tone[k]


@kernel(parallel=True)
def _tone_filter(
    signal: np.ndarray,
    gain: np.ndarray,
    delay: np.ndarray,
    rate: np.ndarray,
    origin: int,
    out: np.ndarray,
    threads: int,
) -> None:
    frames = len(out)
    for thread in prange(threads):
        tone = np.empty(out.shape[1], out.dtype)
        for frame in range(thread * frames // threads, (thread + 1) * frames // threads):
            out[frame].fill(0)
            source = signal[frame]
            for i in range(gain.shape[1]):
                _fill_tone(tone, gain[frame, i], rate[frame, i], -origin)
                late = out[frame, delay[frame, i] :]
                for k in range(len(late)):
                    late[k] += tone[k] * source[k]
