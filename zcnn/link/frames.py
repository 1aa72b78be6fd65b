"""The one source of random frames, which training and evaluation share."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zcnn._checks import check_batch, noise_per_frame
from zcnn._settings import Configured
from zcnn.channel import ChannelModel, Paths, awgn, propagate
from zcnn.link.transceiver import Transceiver


@dataclass(frozen=True, eq=False)
class Frames:
    """A batch of frames. A detector gets ``y``, ``paths`` and ``noise_var``, and nothing else.

    Attributes:
        bits: ``[B, bits_per_frame]`` uint8, as sent.
        y: ``[B, N]``, the received symbols.
        paths: the channel as the receiver knows it.
        noise_var: ``[B]``, the noise as the receiver knows it, its own estimation error included.
        true_paths: the channel that the frame went through.
    """

    bits: Tensor
    y: Tensor
    paths: Paths
    noise_var: Tensor
    true_paths: Paths

    def __len__(self) -> int:
        return len(self.bits)

    def __getitem__(self, frames: Any) -> "Frames":
        index = [frames] if isinstance(frames, int) else frames
        return Frames(*(getattr(self, field.name)[index] for field in fields(self)))


def random_bits(rows: int, columns: int, generator: torch.Generator) -> Tensor:
    """Return ``[rows, columns]`` uint8 coin flips, 16 from each random number."""
    count = check_batch(rows, max(columns // 8, 1)) * columns
    words = torch.randint(-(2**15), 2**15, (-(-count // 16),), generator=generator, device=generator.device)
    unpacked = np.unpackbits(words.cpu().numpy().astype("<i2").view(np.uint8), count=count)
    return torch.from_numpy(unpacked).view(rows, columns)


class FrameSource(Configured):
    """Draws bits, channels and noise, and passes them through the link.

    >>> import zcnn
    >>> link = zcnn.Transceiver(zcnn.ZC(64, 43), zcnn.Constellation.qam(4), prefix=2)
    >>> source = FrameSource(link, zcnn.RayleighChannel([0, 1, 2], max_doppler=1.0))
    >>> source.draw(8, 0.05, torch.Generator().manual_seed(0)).y.shape
    torch.Size([8, 64])
    """

    def __init__(self, link: Transceiver, channel: ChannelModel) -> None:
        if channel.max_delay > link.prefix:
            raise ValueError(
                f"prefix={link.prefix} is shorter than the channel's largest delay of {channel.max_delay} "
                f"samples; use a prefix of at least {channel.max_delay}"
            )
        self.link, self.channel = link, channel

    def draw(
        self, count: int, noise_var: float | Tensor, generator: torch.Generator, paths: Paths | None = None
    ) -> Frames:
        """Return ``count`` frames of random bits. The other arguments are those of `send`."""
        bits = random_bits(check_batch(count, self.link.n), self.link.bits_per_frame, generator)
        return self.send(bits, noise_var, generator, paths)

    def send(
        self, bits: Tensor, noise_var: float | Tensor, generator: torch.Generator, paths: Paths | None = None
    ) -> Frames:
        """Send ``[B, bits_per_frame]`` bits with noise N0 (a float or ``[B]``), through ``paths`` or new draws."""
        link = self.link
        bits = bits.to(link.device)
        if paths is None:
            paths = self.channel.sample(len(bits), generator=generator, dtype=link.dtype, device=link.device)
        arrived = propagate(link.transmit(bits), paths, link.n)
        variance = noise_per_frame(noise_var, len(bits), arrived)
        return Frames(bits, link.receive(awgn(arrived, variance, generator)), paths, variance, paths)
