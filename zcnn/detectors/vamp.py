"""Vector approximate message passing."""

import torch
from torch import Tensor

from zcnn._checks import check_int, check_real
from zcnn.channel import Paths
from zcnn.detectors.time_domain import BandedDetector, scale
from zcnn.link import Transceiver

MAX_DIVERGENCE = 0.95  # at 1 the denoiser's extrinsic variance would be infinite


class VAMP(BandedDetector):
    """Alternates the banded LMMSE with the constellation's denoiser, under one variance for the whole frame.

    Given input r of variance v, each side finds a posterior x̂ of mean variance v̄, and passes on its extrinsic
    part: 1/vₑ = 1/v̄ − 1/v and rₑ = vₑ(x̂/v̄ − r/v). An iteration costs O(N·l_max² + N log N).

    Args:
        link: the link to detect on.
        iterations: linear steps. One is ``LMMSE(variance="mean")``.
        damping: the share of the previous message that is kept, from 0 to below 1.
    """

    def __init__(self, link: Transceiver, iterations: int = 10, damping: float = 0.3) -> None:
        super().__init__(link)
        self.iterations = check_int("iterations", iterations, 1)
        self.damping = check_real("damping", damping, 0, 0.999)

    def detect(self, y: Tensor, paths: Paths, noise_var: Tensor, prior: Tensor | None) -> Tensor:
        link, step = self.link, self.linear_step(y, paths, noise_var)
        mean, variance = self.prior_message(y, prior)
        estimate = step.extrinsic(mean, variance)
        for _ in range(self.iterations - 1):
            denoised, spread = map(link.keep_data, link.constellation.denoise(*estimate, prior))
            divergence = (spread.mean(1, keepdim=True) / estimate.variance).clamp(max=MAX_DIVERGENCE)
            onsager = divergence / (1 - divergence)
            mean = torch.lerp(denoised + scale(denoised - estimate.mean, onsager), mean, self.damping)
            variance = torch.lerp(estimate.variance * onsager, variance, self.damping)
            estimate = step.extrinsic(mean, variance)
        return link.constellation.llr(*estimate, prior)
