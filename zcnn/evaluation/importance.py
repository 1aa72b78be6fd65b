"""Importance sampling of the overall fade."""

import math

import torch
from torch import Tensor

from zcnn.constellation import Constellation

# This share of the blocks is drawn from the true channel, so that no weight exceeds its inverse.
UNBIASED_SHARE = 0.1
_MAX_SCALES = 64


def fade_scales(constellation: Constellation, noise_var: float, paths: int, values: int) -> Tensor:
    """Return the powers, from 1 downwards, by which a block's fading is scaled.

    The deepest suits errors that only a fade causes: with L paths and minimum distance d, those gather near the
    power 1/(1 + d²/(4·L·N0)). The others cover errors that a milder fade lets through. The logarithm of a block's
    energy has a spread of about 1/√``values``, and the scales lie that far apart.
    """
    points = constellation.points.detach().cpu()
    distance = torch.pdist(torch.view_as_real(points)).min().item()
    depth = math.log1p(distance**2 / (4 * paths * noise_var))
    steps = min(_MAX_SCALES, max(1, math.ceil(depth * math.sqrt(values))))
    return torch.linspace(0, -depth, steps + 1, dtype=torch.float64).exp()


def biased_fading(blocks: int, values: int, scales: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return ``[blocks, values]`` fading from a mixture of CN(0, scale), and each block's weight p/q."""
    share = torch.full_like(scales, (1 - UNBIASED_SHARE) / (len(scales) - 1))
    share[0] = UNBIASED_SHARE
    chosen = torch.multinomial(share, blocks, replacement=True, generator=generator)
    fading = torch.randn(blocks, values, generator=generator, dtype=torch.complex128) * scales[chosen, None].sqrt()
    energy = torch.view_as_real(fading).square().sum((1, 2))[:, None]
    log_ratio = share.log() - values * scales.log() - energy * (1 / scales - 1)
    return fading, (-log_ratio.logsumexp(1)).exp()
