"""Fading paths with a line of sight."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from zcnn._checks import check_int, check_real
from zcnn._limits import MAX_PATHS
from zcnn._tables import phasor
from zcnn.channel.models import ChannelModel, RayleighChannel
from zcnn.channel.paths import Paths


class RicianChannel(ChannelModel):
    """Paths whose power is split K : 1 between a line of sight and Rayleigh scatter.

    A line of sight has a fixed size, a uniform phase and a fixed Doppler. Its Doppler differs from the scatter's, so
    it is a path of its own in `Paths`, after the scattered ones.

    Args:
        delays, max_doppler, fractional, powers, rolloff, pulse_span: as for `RayleighChannel`.
        k_factor_db: K of the first path, or a list with that of each path. ``-inf`` is no line of sight.
        los_doppler: the line of sight's Doppler over ``max_doppler``: the cosine of its angle of arrival.

    >>> RicianChannel([0, 1, 2], max_doppler=2.0, k_factor_db=10).delays
    (0, 1, 2, 0)
    """

    def __init__(
        self,
        delays: Sequence[float],
        max_doppler: float = 0.0,
        fractional: bool = True,
        powers: Sequence[float] | None = None,
        k_factor_db: float | Sequence[float] = 10.0,
        los_doppler: float = 0.7,
        rolloff: float | None = None,
        pulse_span: int = 4,
    ) -> None:
        self._rayleigh = rayleigh = RayleighChannel(delays, max_doppler, fractional, powers, rolloff, pulse_span)
        self.max_doppler, self.fractional = rayleigh.max_doppler, rayleigh.fractional
        self.fading_paths = count = rayleigh.fading_paths
        if isinstance(k_factor_db, Iterable) and not isinstance(k_factor_db, str):
            listed = list(k_factor_db)
        else:
            listed = [k_factor_db] + [-math.inf] * (count - 1)  # type: ignore[list-item]
        if len(listed) != count:
            raise ValueError(f"k_factor_db={listed} does not fit {count} delays; give one number, or one for each")
        decibels = [k if k == -math.inf else check_real("k_factor_db", k, -200, 200) for k in listed]
        k_factor = 10 ** (torch.tensor(decibels, dtype=torch.float64) / 10)
        self._scatter = (1 + k_factor).rsqrt()

        direct = k_factor > 0
        self._amplitudes = (rayleigh._amplitudes * (k_factor.sqrt() * self._scatter)[:, None])[direct]
        self.delays = rayleigh.delays + tuple(torch.tensor(rayleigh.delays).view(count, -1)[direct].flatten().tolist())
        check_int("the number of paths", len(self.delays), 1, MAX_PATHS)
        doppler = check_real("los_doppler", los_doppler, -1, 1) * max_doppler
        self._direct_doppler = doppler if self.fractional else round(doppler)

    def draw(self, fading: Tensor, generator: torch.Generator | None) -> Paths:
        device = fading.device
        scatter = self._rayleigh.draw(fading * self._scatter.to(device), generator)
        turn = torch.rand(len(fading), len(self._amplitudes), generator=generator, dtype=torch.float64, device=device)
        gain = (phasor(turn)[..., None] * self._amplitudes.to(device)).flatten(1)
        return Paths._unchecked(
            torch.cat([scatter.gain, gain], 1),
            torch.tensor(self.delays, device=device).repeat(len(fading), 1),
            torch.cat([scatter.doppler, torch.full_like(gain.real, self._direct_doppler)], 1),
        )
