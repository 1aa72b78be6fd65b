"""What the air does to a signal: multipath with Doppler, and noise."""

import torch
from torch import Tensor

from zcnn._checks import check_finite, check_int, check_shape, check_tensor, complex_dtype, noise_per_frame
from zcnn._limits import MAX_N
from zcnn.channel.paths import Paths, check_paths
from zcnn.kernels.tones import tone_filter


def propagate(signal: Tensor, paths: Paths, n: int) -> Tensor:
    """Return r[k] = Σ hᵢ·s[k − lᵢ]·exp(j2πκᵢ(k − lᵢ)/n), with k = 0 at the first sample after the prefix.

    The convolution is linear, with silence before the frame. Gradients reach the signal, gains and Dopplers.

    Args:
        signal: ``[B, prefix + n]``. The prefix must cover the largest delay.
        paths: one set for each frame.
        n: samples in a frame without its prefix, which is the unit of the Doppler.

    Returns:
        ``[B, prefix + n]``.
    """
    frames, length = check_finite("signal", check_shape("signal", signal, "B", "prefix + n")).shape
    n = check_int("n", n, 1, MAX_N)
    if n > length:
        raise ValueError(f"signal has {length} samples, fewer than n={n}; pass the frame with its prefix")
    paths = check_paths(paths, frames, length - n)
    dtype = complex_dtype(signal, paths.gain)
    return tone_filter(signal.to(dtype), paths.gain.to(dtype), paths.delay, paths.doppler.double() / n, length - n)


def awgn(signal: Tensor, noise_var: float | Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Return ``signal`` + CN(0, ``noise_var``).

    Args:
        signal: ``[B, ...]``.
        noise_var: N0 = 10^(−snr_db/10) for each complex sample, as a float or ``[B]``.
        generator: the source of the noise; without one, torch's global generator.
    """
    signal = check_finite("signal", check_tensor("signal", signal)).to(complex_dtype(signal, noise_var))
    variance = noise_per_frame(noise_var, len(signal) if signal.ndim else 1, signal)
    device = signal.device if generator is None else generator.device
    pairs = torch.randn(*signal.shape, 2, generator=generator, dtype=variance.dtype, device=device)
    scale = (variance / 2).sqrt().view(-1, *[1] * signal.ndim)
    noisy = torch.addcmul(torch.view_as_real(signal.resolve_conj()), pairs.to(signal.device), scale)
    return torch.view_as_complex(noisy)
