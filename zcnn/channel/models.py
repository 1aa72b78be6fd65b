"""Random channel models."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from zcnn._checks import check_batch, check_bool, check_complex_dtype, check_int, check_real
from zcnn._limits import MAX_DELAY, MAX_N, MAX_PATHS
from zcnn._settings import Configured
from zcnn.channel.paths import Paths
from zcnn.channel.pulse import pulse_taps


class ChannelModel(Configured):
    """A distribution of `Paths` whose total power is 1 on average.

    A subclass sets the attributes and implements `draw`.

    Attributes:
        delays: every delay that a draw can hold, in samples.
        max_doppler: a bound on the size of any Doppler, in bins.
        fractional: whether Dopplers lie off the grid.
        fading_paths: how many independent CN(0, 1) values `draw` takes for a frame.
    """

    delays: tuple[int, ...] = (0,)
    max_doppler: float = 0.0
    fractional: bool = False
    fading_paths: int = 0

    @property
    def max_delay(self) -> int:
        """The largest delay in samples, and so the shortest prefix."""
        return max(self.delays)

    def sample(
        self,
        batch: int,
        generator: torch.Generator | None = None,
        *,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
    ) -> Paths:
        """Return ``batch`` independent draws. A seed gives the same channels in either precision."""
        shape = check_batch(batch, 4 * len(self.delays)), self.fading_paths
        check_complex_dtype(dtype)
        source = None if generator is None else generator.device
        fading = torch.randn(shape, generator=generator, dtype=torch.complex128, device=source)
        return self.draw(fading, generator).to(dtype, device)

    def draw(self, fading: Tensor, generator: torch.Generator | None) -> Paths:
        """Return the paths for ``fading``, which is ``[B, fading_paths]`` complex128.

        The caller draws the fading, so that importance sampling can bias it.
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self.settings().items())})"


class AWGNChannel(ChannelModel):
    """One path of gain 1, with no delay, Doppler or fading."""

    def draw(self, fading: Tensor, generator: torch.Generator | None) -> Paths:
        gain = fading.new_ones(len(fading), 1)
        return Paths(gain, torch.zeros_like(gain, dtype=torch.long), gain.imag)


def _per_path(name: str, values: Any, high: float) -> Tensor:
    if not isinstance(values, Iterable) or isinstance(values, str):
        raise ValueError(f"{name}={values!r} is not a list; give one number for each path, such as [0, 1, 2]")
    check_int(f"the number of {name}", len(values), 1, MAX_PATHS)  # type: ignore[arg-type]
    return torch.tensor([check_real(name, value, 0, high) for value in values], dtype=torch.float64)


class RayleighChannel(ChannelModel):
    """Paths at fixed delays, with gains CN(0, powerᵢ) and Jakes Dopplers max_doppler·cos θ, θ uniform.

    Args:
        delays: of each path, in samples. Fractional ones need ``rolloff``.
        max_doppler: in bins.
        fractional: keep each Doppler as drawn; False rounds it to the nearest bin.
        powers: each path's mean power, linear, equal by default. They are scaled to sum to 1.
        rolloff: β of a raised-cosine pulse, which spreads each path over 2·``pulse_span`` integer taps.
        pulse_span: samples of the pulse kept on each side of its peak.

    >>> RayleighChannel([0, 1, 2], max_doppler=2.0).sample(8).gain.shape
    torch.Size([8, 3])
    """

    def __init__(
        self,
        delays: Sequence[float],
        max_doppler: float = 0.0,
        fractional: bool = True,
        powers: Sequence[float] | None = None,
        rolloff: float | None = None,
        pulse_span: int = 4,
    ) -> None:
        delay = _per_path("delays", delays, MAX_DELAY)
        power = torch.ones_like(delay) if powers is None else _per_path("powers", powers, math.inf)
        if len(power) != len(delay) or not power.any():
            raise ValueError(f"powers={powers!r} does not fit {len(delay)} delays; give one each, not all 0")
        self.powers: tuple[float, ...] = tuple((power / power.sum()).tolist())
        self.fading_paths = len(delay)
        self._jakes_doppler = check_real("max_doppler", max_doppler, 0, MAX_N)
        self.fractional = check_bool("fractional", fractional) and max_doppler > 0
        self.max_doppler = float(max_doppler if fractional else max(max_doppler, round(max_doppler)))

        if rolloff is not None:
            span = check_int("pulse_span", pulse_span, 1, max(1, MAX_PATHS // (2 * len(delay))))
            taps, weights = pulse_taps(delay, check_real("rolloff", rolloff, 0, 1), span)
        elif (delay != delay.round()).any():
            raise ValueError(f"delays={delay.tolist()} are not whole samples; round them, or set rolloff")
        else:
            taps, weights = delay.long()[:, None], torch.ones_like(delay)[:, None]
        self.delays = tuple(taps.flatten().tolist())
        check_int("the largest delay", self.max_delay, 0, MAX_DELAY)
        self._amplitudes = (power / power.sum()).sqrt()[:, None] * weights

    def draw(self, fading: Tensor, generator: torch.Generator | None) -> Paths:
        turn = torch.rand(fading.shape, generator=generator, dtype=torch.float64, device=fading.device)
        doppler = self._jakes_doppler * torch.cos(2 * math.pi * turn)
        if not self.fractional:
            doppler = doppler.round()
        gain = (fading[..., None] * self._amplitudes.to(fading.device)).flatten(1)
        delay = torch.tensor(self.delays, device=fading.device).repeat(len(fading), 1)
        return Paths._unchecked(gain, delay, doppler.repeat_interleave(self._amplitudes.shape[1], 1))
