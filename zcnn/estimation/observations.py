"""What a path looks like in the pilots' window, and in a whole frame whose symbols are known or detected."""

import math

import torch
from torch import Tensor

from zcnn._tables import Table
from zcnn.channel import Paths
from zcnn.estimation.pilots import EmbeddedPilots
from zcnn.estimation.pursuit import Fit, squared
from zcnn.link import Transceiver
from zcnn.link.banded import BandedChannel

_GRID_STEP = 0.25  # bins: a path between two points loses 5% of its energy, which the search can afford
_LEAKAGE_DRAWS = 64


def doppler_grid(max_doppler: float, fractional: bool) -> Tensor:
    """Return the Dopplers to search, in float64."""
    if not fractional:
        return torch.arange(-math.floor(max_doppler), math.floor(max_doppler) + 1, dtype=torch.float64)
    return torch.linspace(-max_doppler, max_doppler, 2 * math.ceil(max_doppler / _GRID_STEP) + 1, dtype=torch.float64)


def centred_phase(n: int, like: Tensor) -> Tensor:
    """Return the phase ``[n]`` of a Doppler of one bin, from the middle of the frame."""
    return (torch.arange(n, dtype=like.dtype.to_real(), device=like.device) - (n - 1) / 2) * (2 * math.pi / n)


def tones(doppler: Tensor, n: int) -> Tensor:
    """Return exp(j2π·doppler·(k − (n − 1)/2)/n), ``[..., n]``."""
    angle = doppler[..., None] * centred_phase(n, doppler)
    return torch.complex(angle.cos(), angle.sin())


def centre_turn(delay: Tensor, doppler: Tensor, n: int) -> Tensor:
    """Return a path's gain at the middle of the frame over its gain in `Paths`."""
    return torch.exp(2j * math.pi / n * doppler * ((n - 1) / 2 - delay))


def to_paths(fit: Fit, n: int) -> Paths:
    """Return whole delays as `Paths`. Unused ones share the first path's cell, so that they widen no trellis."""
    delay, doppler = torch.where(fit.used[..., None], fit.position, fit.position[:, :1]).unbind(2)
    return Paths._unchecked(fit.gain / centre_turn(delay, doppler, n), delay.long(), doppler.contiguous())


def delayed_copies(signal: Tensor, n: int, delays: int) -> Tensor:
    """Return s[k − l] for l < ``delays``, ``[..., delays, n]``, from samples with their prefix."""
    return signal[..., signal.shape[-1] - n - delays + 1 :].unfold(-1, n, 1).flip(-2)


def _with_slope(atoms: Tensor, slopes: bool) -> Tensor:
    if not slopes:
        return atoms[:, None]
    return torch.stack([atoms, atoms * (1j * centred_phase(atoms.shape[2], atoms))], 1)


class FrameObservation:
    """Received samples ``[B, N]`` of frames that the receiver knows, or has detected.

    Args:
        received: without the prefix.
        copies: ``[B, D, N]``, the sent samples at each whole delay.
        dopplers: the grid; ``fractional`` lets paths leave it.
        noise_var, power: ``[B]``, of a sample and of a gain.
    """

    def __init__(
        self, received: Tensor, copies: Tensor, dopplers: Tensor, fractional: bool, noise_var: Tensor, power: Tensor
    ) -> None:
        scale = noise_var.rsqrt()[:, None]
        self.z, self.copies, self.power = received * scale, copies * scale[..., None], power
        dopplers = dopplers.to(noise_var)
        self.grid = torch.cartesian_prod(torch.arange(copies.shape[1]).to(dopplers), dopplers)
        self.free = [1] if fractional else []
        self._tones = tones(-dopplers, received.shape[1]).T
        self._energy = torch.view_as_real(self.copies).square().sum((2, 3)).repeat_interleave(len(dopplers), 1)

    def columns(self, rows: Tensor, position: Tensor, slopes: bool) -> Tensor:
        atoms = tones(position[..., 1], self.z.shape[1]).mul_(self.copies[rows[:, None], position[..., 0].long()])
        return _with_slope(atoms, slopes and bool(self.free))

    def correlate(self, rows: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
        products = vectors[:, :, None] * self.copies[rows, None].conj().resolve_conj()
        return (products @ self._tones).flatten(2), self._energy[rows]


class PilotWindow:
    """The received symbols that the pilots reach, in the basis in which the data's leakage is uncorrelated.

    Fractional Doppler leaks data past any guard. But the leakage comes from the frame's two ends, so it fills
    only a few directions of the window, and weighting those down keeps most of it out.

    Attributes:
        projection: ``[N, M]``, from received samples to that basis.
        leakage: ``[M]``, the data's mean power in each direction, for a channel of power 1.
        copies: ``[D, N]``, the pilots' samples at each delay.
        dictionary: ``[M, C]``, the conjugate response to each point of ``grid``.
    """

    def __init__(self, link: Transceiver, pilots: EmbeddedPilots) -> None:
        n, plan = link.n, pilots.plan(link.waveform)
        delays = min(pilots.max_delay, link.prefix) + 1
        index = plan.window.nonzero()
        units = torch.zeros(len(index), n, dtype=torch.complex128).scatter_(1, index, 1)
        leaked = units.new_zeros(len(index), len(index))
        if pilots.fractional:
            draw = torch.arange(_LEAKAGE_DRAWS, dtype=torch.float64)[:, None]
            jakes = pilots.max_doppler * torch.cos(math.pi * (draw + 0.5) / _LEAKAGE_DRAWS)
            golden = (draw * (math.sqrt(5) - 1) / 2 % 1 * delays).long()
            paths = Paths(torch.ones_like(jakes), golden, jakes)
            for path in range(_LEAKAGE_DRAWS):
                sources = BandedChannel(link, paths[[path] * len(units)]).adjoint(units)[:, plan.data]
                leaked += sources.conj() @ sources.T / _LEAKAGE_DRAWS
        leakage, directions = torch.linalg.eigh(leaked)
        projection = link.modulate(directions.T @ units).T.conj().resolve_conj()
        copies = delayed_copies(link.add_prefix(link.modulate(plan.symbols)), n, delays)
        self.dopplers = doppler_grid(pilots.max_doppler, pilots.fractional)
        grid_tones = tones(self.dopplers, n)
        responses = torch.cat([(copy * grid_tones) @ projection for copy in copies])
        self.delays, self.fractional = delays, pilots.fractional
        self.projection, self.leakage = Table(projection.contiguous()), Table(leakage.clamp(min=0))
        self.copies, self.dictionary = Table(copies), Table(responses.mH.resolve_conj().contiguous())
        self.grid = Table(torch.cartesian_prod(torch.arange(delays, dtype=torch.float64), self.dopplers))


class PilotObservation:
    """The `PilotWindow` of received samples ``[B, N]``, with noise and leakage scaled to 1.

    ``pilot_gain``, ``noise_var`` and the channel's ``power`` are ``[B]``.
    """

    def __init__(
        self, window: PilotWindow, received: Tensor, pilot_gain: Tensor, noise_var: Tensor, power: Tensor
    ) -> None:
        self._projection, self._copies = window.projection.like(received), window.copies.like(received)
        self._dictionary = window.dictionary.like(received)
        weight = (noise_var[:, None] + power[:, None] * window.leakage.like(received)).rsqrt()
        self.z, self.power = received @ self._projection * weight, power
        self.grid, self.free = window.grid.like(received), [1] if window.fractional else []
        self._scale = weight * pilot_gain[:, None]
        self._energy = self._scale.square() @ squared(self._dictionary)

    def columns(self, rows: Tensor, position: Tensor, slopes: bool) -> Tensor:
        atoms = tones(position[..., 1], len(self._projection)).mul_(self._copies[position[..., 0].long()])
        return _with_slope(atoms, slopes and bool(self.free)) @ self._projection * self._scale[rows, None, None]

    def correlate(self, rows: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
        return (vectors * self._scale[rows, None]) @ self._dictionary, self._energy[rows]
