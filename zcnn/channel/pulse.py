"""Fractional delays, as the causal integer taps of a raised-cosine pulse."""

import math

import torch
from torch import Tensor


def raised_cosine(time: Tensor, rolloff: float) -> Tensor:
    """Return p(t) = sinc(t)·cos(πβt)/(1 − (2βt)²) for ``time`` in samples and roll-off β."""
    # The same quotient as two sincs, which has no 0/0 at t = ±1/2β.
    taper = math.pi / 4 * (torch.sinc(rolloff * time + 0.5) + torch.sinc(rolloff * time - 0.5))
    return torch.sinc(time) * taper


def pulse_taps(delay: Tensor, rolloff: float, span: int) -> tuple[Tensor, Tensor]:
    """Return the integer delays and the weights, ``[L, 2·span]``, that stand for ``[L]`` real delays.

    Every path is late by span − 1 samples, which makes the pulse causal. Each path's weights have unit
    energy, so that the SNR does not depend on the roll-off.
    """
    taps = delay.floor().long()[:, None] + torch.arange(2 * span)
    weights = raised_cosine(taps - (span - 1) - delay[:, None], rolloff)
    return taps, weights / weights.norm(dim=1, keepdim=True)
