import pytest
import torch

from zcnn.kernels import tones


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex64, 2e-5), (torch.complex128, 1e-9)])
@pytest.mark.parametrize(("frames", "length"), [(1, 1), (5, 37), (2, 65_536)])
def test_kernels_equal_their_torch_twins(dtype, tolerance, frames, length, generator):
    rows = min(length, 3)
    gain = torch.randn(frames, 4, dtype=dtype, generator=generator)
    delay = torch.randint(rows, gain.shape, generator=generator)
    rate = torch.rand(gain.shape, dtype=torch.float64, generator=generator) - 0.5
    signal = torch.randn(length, frames, dtype=dtype, generator=generator).T.conj()
    for kernel, twin, arguments in (
        (tones.tone_rows, tones.tone_rows_torch, (gain, delay, rate, rows, length)),
        (tones.tone_filter, tones.tone_filter_torch, (signal, gain, delay, rate, rows - 1)),
    ):
        torch.testing.assert_close(kernel(*arguments), twin(*arguments), rtol=0, atol=tolerance)
