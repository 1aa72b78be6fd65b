"""From received symbols and pilots to `Paths`."""

from typing import NamedTuple

import torch
from torch import Tensor

from zcnn._checks import check_batch, check_finite, check_int, check_shape, complex_dtype, noise_per_frame
from zcnn._limits import MAX_PATHS, WORKSPACE_BYTES
from zcnn._settings import Configured
from zcnn.channel import Paths
from zcnn.estimation import pursuit
from zcnn.estimation.observations import (
    FrameObservation,
    PilotObservation,
    PilotWindow,
    centred_phase,
    delayed_copies,
    to_paths,
    tones,
)
from zcnn.estimation.pilots import EmbeddedPilots
from zcnn.estimation.pursuit import Fit, squared
from zcnn.link import Transceiver
from zcnn.link.frames import nominal_pilots

MAX_REFINEMENTS = 100
_FALSE_ALARM = 0.005
_VAMP_ITERATIONS = (2, 5, 10)  # in the first round, the second, and every later one
_MOVED = 0.02


class ChannelEstimate(NamedTuple):
    """Estimated ``paths``, and ``error_var`` ``[B]``: the power of (H − Ĥ)x in a sample, to be added to N0."""

    paths: Paths
    error_var: Tensor


def embedded_pilots(link: Transceiver) -> EmbeddedPilots:
    """Return the link's pilots, if an estimator can work from them."""
    pilots = getattr(link, "pilots", None)
    if not isinstance(pilots, EmbeddedPilots):
        raise ValueError(
            f"the link has pilots={pilots!r}, and estimation needs embedded ones; "
            "build it as Transceiver(..., pilots=EmbeddedPilots(max_delay, max_doppler))"
        )
    return pilots


class PathEstimator(Configured):
    """Finds each frame's paths: their number, whole delays, fractional Dopplers and gains."""

    def __init__(self, link: Transceiver, refinements: int = 3, max_paths: int | None = None) -> None:
        pilots = embedded_pilots(link)
        if any(parameter.requires_grad for parameter in link.waveform.parameters()):
            raise ValueError(f"pilots are laid out for one fixed waveform, and {link.waveform} learns; use csi=noisy")
        self.link, self.refinements = link, check_int("refinements", refinements, 0, MAX_REFINEMENTS)
        self._window = window = PilotWindow(link, pilots)
        wanted = max(8, 2 * window.delays) if max_paths is None else check_int("max_paths", max_paths, 1, MAX_PATHS)
        self.max_paths = min(wanted, len(window.leakage.values))
        cells = window.delays * (2 * pilots.max_doppler + 1) * (2 if pilots.fractional else 1)
        self._threshold = pursuit.detection_threshold(cells, _FALSE_ALARM)
        self._detectors = []
        if self.refinements:
            from zcnn.detectors import VAMP

            self._detectors = [VAMP(link, iterations=count) for count in _VAMP_ITERATIONS]

    @torch.no_grad()
    def __call__(self, y: Tensor, noise_var: float | Tensor, pilot_gain: float | Tensor = 1.0) -> ChannelEstimate:
        n = self.link.n
        frames = check_batch(len(check_shape("y", y, "B", n)), n)
        y = check_finite("y", y).to(complex_dtype(y, noise_var))
        variance, gain = noise_per_frame(noise_var, frames, y), noise_per_frame(pilot_gain, frames, y)
        fit, error = Fit.empty(y, self.max_paths), torch.zeros_like(variance)
        step = max(1, WORKSPACE_BYTES // ((self.max_paths + 1) * (self._window.delays + 8) * n * y.element_size()))
        for start in range(0, frames, step):
            piece = slice(start, start + step)
            error[piece] = self._estimate(y[piece], variance[piece], gain[piece], Fit(*(part[piece] for part in fit)))
        return ChannelEstimate(to_paths(fit.take(torch.arange(frames, device=y.device)) if frames else fit, n), error)

    def _estimate(self, y: Tensor, noise_var: Tensor, pilot_gain: Tensor, fit: Fit) -> Tensor:
        link, window, rows = self.link, self._window, torch.arange(len(y), device=y.device)
        received = link.modulate(y)
        arriving = squared(y)
        noise_var = noise_var + (8 * torch.finfo(y.dtype).eps) ** 2 * arriving.mean(1)
        pilot_energy = pilot_gain.square() * embedded_pilots(link).energy
        power = arriving.sum(1) / (link.data_symbols + pilot_energy) + torch.finfo(y.dtype).eps * noise_var
        seen = PilotObservation(window, received, pilot_gain, noise_var, power)
        threshold = torch.full_like(noise_var, self._threshold)
        pursuit.grow(seen, fit, rows, threshold)
        pursuit.prune(seen, fit, rows, threshold / 2)
        error = pilot_error = self._pilot_error(seen, fit.take(rows), rows)
        error = error.clone()
        for index in range(self.refinements):
            paths = to_paths(fit.take(rows), link.n)
            detector = self._detectors[min(index, len(self._detectors) - 1)]
            n0 = noise_var[rows]
            llr = detector(nominal_pilots(link, y[rows], paths, pilot_gain[rows]), paths, n0 + error[rows])
            mean, variance = link.constellation.moments(llr.unflatten(1, (link.data_symbols, -1)))
            sent = link.add_prefix(link.modulate(link.place(mean, pilot_gain[rows, None])))
            part = Fit(*(values[rows] for values in fit))
            strength, doubt = squared(part.gain).sum(1), variance.mean(1)
            frame = FrameObservation(
                received[rows],
                delayed_copies(sent, link.n, window.delays),
                window.dopplers,
                window.fractional,
                n0,
                power[rows],
            )
            local = torch.arange(len(rows), device=y.device)
            before = pursuit.residual(frame, local, part.take(local))
            pursuit.polish(frame, part, local)
            level = squared(pursuit.residual(frame, local, part.take(local))).mean(1).clamp(min=1)
            pursuit.grow(frame, part, local, self._threshold * level)
            pursuit.prune(frame, part, local, self._threshold * level * 0.75)
            after = pursuit.residual(frame, local, part.take(local))
            level, moved = squared(after).mean(1), squared(after - before).mean(1)
            missing = (doubt * power[rows] / n0).clamp(max=1)
            unknowns = part.count.clamp(min=1) * (1.5 if window.fractional else 1)
            learned = (1 - missing) * squared(mean).sum(1) / (unknowns * n0)
            excess = (level - 1 - 3 / link.n**0.5).clamp(min=0)
            error[rows] = 1 / (1 / pilot_error[rows] + learned) + excess * n0
            for whole, values in zip(fit, part, strict=True):
                whole[rows] = values
            rows = rows[(moved * missing > _MOVED) | (excess > 0)]
            self.trace.append(len(rows))
            if not len(rows):
                break
        return error

    trace = []

    def _pilot_error(self, seen: PilotObservation, fit: Fit, rows: Tensor) -> Tensor:
        """Return the power that the parameters' uncertainty puts into a sample of white data."""
        n, used, delay = self.link.n, fit.used, fit.position[..., 0]
        kinds = 1 + len(seen.free)
        shapes = tones(fit.position[..., 1], n)
        shapes = torch.cat([shapes, shapes * (1j * centred_phase(n, shapes))][:kinds], 1)
        alike = (delay[:, None] == delay[..., None]) & used[:, None] & used[..., None]
        effect = pursuit.information(shapes.conj() @ shapes.mT * alike.repeat(1, kinds, kinds) / n, fit.gain)
        error = (pursuit.covariance(seen, rows, fit) * effect).sum((1, 2))
        return torch.where(fit.count > 0, error.clamp(min=torch.finfo(error.dtype).tiny), seen.power)
