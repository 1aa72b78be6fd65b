import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from zcnn.kernels.cavity import cavity, cavity_torch


def leave_one_out(h, y, mean, variance):
    """Return shift and precision from the covariance of everything but each unknown."""
    shift, precision = torch.empty_like(mean), torch.empty_like(mean)
    for i in range(len(mean)):
        others = torch.arange(len(mean)) != i
        whitened = torch.linalg.solve(torch.eye(len(y)) + h * (variance * others) @ h.T, h[:, i])
        shift[i], precision[i] = whitened @ (y - h @ (mean * others)), whitened @ h[:, i]
    return shift, precision


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-3), (torch.float64, 1e-7)])
@given(n=st.integers(1, 50), decided=st.sampled_from([0, 0.3, 0.9, 1]), seed=st.integers(0, 99))
def test_both_forms_leave_each_unknown_out(dtype, tolerance, n, decided, seed):
    generator = torch.Generator().manual_seed(seed)
    h = torch.randn(3, n + 2, n, generator=generator, dtype=torch.float64)
    y, mean = (torch.randn(3, size, generator=generator, dtype=torch.float64) for size in (n + 2, n))
    variance = (0.1 + torch.rand(3, n, generator=generator).double()) * (
        torch.rand(3, n, generator=generator) >= decided
    )
    frames = torch.tensor([2, 0])
    inputs = [x.to(dtype) for x in (h.mT @ h, (y[:, None] @ h)[:, 0], mean[frames], variance[frames])]
    expected = torch.stack([torch.stack(leave_one_out(h[f], y[f], mean[f], variance[f])) for f in frames], 1)
    for form in (cavity, cavity_torch):
        torch.testing.assert_close(
            torch.stack(form(*inputs, frames)).double(), expected, rtol=tolerance, atol=tolerance
        )
