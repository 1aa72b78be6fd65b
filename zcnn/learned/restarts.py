"""A second chance for frames on which an iterative detector ends in doubt.

Such a frame usually has a direction that the channel all but erases, and the detector has settled on a wrong value
along it. Runs that start from other values find the right one, and the likelihood of their decisions tells which.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from zcnn._tables import phasor
from zcnn.detectors.time_domain import LinearStep, Message
from zcnn.learned.layers import energy

_DOUBT = 0.1  # bit errors that a frame expects of itself
_LEAST_EXCESS = 1.5  # variance at the doubtful bits, over that of the noise alone
_MOST_NOISE_ERRORS = 2.0  # bit errors that a frame would expect with no interference
_RADII = (2.2, 3.4)  # of the starts, in standard deviations of a symbol

Run = Callable[[LinearStep, Message, Tensor | None], Message]


def with_restarts(
    run: Run,
    step: LinearStep,
    belief: Message,
    prior: Tensor | None,
    found: Message,
    llr: Tensor,
    probes: Tensor,
    count: int,
) -> Tensor:
    """Return ``llr``, with each doubtful frame's replaced by a mixture of it and ``count`` further runs.

    ``run(step, belief, prior)`` gave ``found``, from which ``llr`` ``[B, N, bits]`` follows.
    """
    link = step.link
    with torch.no_grad():
        frames = _doubtful(step, found, llr)
        if not len(frames):
            return llr
        shifts = _shifts(step[frames], _decisions(step, llr[frames]), probes, count)
    pieces = []
    for part in torch.arange(len(frames), device=llr.device).split(
        max(1, len(llr) // count, 2**14 // (count * link.n))
    ):
        copies = frames[part].repeat(count)
        start = Message(belief.mean[copies] + shifts[:, part].flatten(0, 1), belief.variance[copies])
        known = None if prior is None else prior[copies]
        others = link.constellation.llr(*run(step[copies], start, known), known)
        candidates = torch.cat([llr[frames[part]], others])
        every = frames[part].repeat(count + 1)
        with torch.no_grad():
            fit = _log_likelihood(step[every], candidates, None if prior is None else prior[every])
        pieces.append(_mixture(candidates.unflatten(0, (count + 1, -1)), fit.view(count + 1, -1, 1, 1)))
    return llr.index_copy(0, frames, torch.cat(pieces))


def _doubtful(step: LinearStep, found: Message, llr: Tensor) -> Tensor:
    """Return the frames that expect errors, and not merely because they are faded."""
    doubt = step.link.keep_data(torch.sigmoid(-llr.abs()).sum(2))
    errors = doubt.sum(1)
    floor = (step.noise_var / step.power)[:, 0]
    excess = (doubt * found.variance).sum(1) / (errors * floor).clamp(min=1e-30)
    points = step.link.constellation.points.detach()
    spacing = (points[:, None] - points).abs().fill_diagonal_(math.inf).amin(1).mean().item()
    noise_errors = step.link.data_symbols * torch.erfc(spacing / (2 * floor.sqrt()))
    return ((errors > _DOUBT) & (excess > _LEAST_EXCESS) & (noise_errors < _MOST_NOISE_ERRORS)).nonzero()[:, 0]


def _decisions(step: LinearStep, llr: Tensor) -> Tensor:
    return step.link.keep_data(step.link.constellation.map((llr > 0).flatten(1).byte(), llr.dtype.to_complex()))


def _shifts(step: LinearStep, decisions: Tensor, probes: Tensor, count: int) -> Tensor:
    """Return ``[count, B, N]`` offsets on two rings, along weak directions that lie where the decisions misfit."""
    unit = torch.ones_like(step.power)
    misfit = energy(step.extrinsic(decisions, unit).mean - decisions)
    misfit = misfit / misfit.amax(1, keepdim=True).clamp(min=1e-30)
    directions = step.link.keep_data(step.solve(step.link.modulate(probes * misfit[:, None]), unit))
    directions = directions / directions.norm(dim=2, keepdim=True).clamp(min=1e-30)
    # One direction usually dominates all probes. With their phases aligned, the starts spread evenly around it.
    overlap = (directions[:, :1] * directions.conj()).sum(2, keepdim=True)
    directions = directions * torch.exp(1j * overlap.angle())
    index = torch.arange(count)
    places = (torch.tensor(_RADII)[index % len(_RADII)] * phasor(index / count)).to(directions)
    return directions[:, index // len(_RADII) % len(probes)].transpose(0, 1) * places[:, None, None]


def _log_likelihood(step: LinearStep, llr: Tensor, prior: Tensor | None) -> Tensor:
    """Return ln p(y, bits) of the hard decisions, up to a constant for each frame."""
    fit = -(energy(step.residual(_decisions(step, llr))).sum(1) / step.noise_var[:, 0]).to(llr.dtype)
    return fit if prior is None else fit + (prior * (llr > 0) - prior.clamp(min=0)).sum((1, 2))


def _mixture(llr: Tensor, log_weight: Tensor) -> Tensor:
    log_weight = log_weight - log_weight.amax(0)
    ones, zeros = (log_weight + torch.nn.functional.logsigmoid(sign * llr) for sign in (1, -1))
    return ones.logsumexp(0) - zeros.logsumexp(0)
