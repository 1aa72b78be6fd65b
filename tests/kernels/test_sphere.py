import pytest
import torch

from zcnn.kernels.sphere import nearest_signs, nearest_signs_plain


@pytest.mark.parametrize(("n", "frames"), [(1, 20), (7, 200), (10, 200), (16, 4)])
@pytest.mark.parametrize("noise", [0.05, 1.0, 5.0])
def test_equals_exhaustive_search(n, frames, noise, generator):
    column = (torch.arange(n) - torch.randint(n, (frames, 3, 1), generator=generator)) % n
    value = torch.randn(frames, 3, n, dtype=torch.complex64, generator=generator)
    x = 1 - 2 * torch.randint(2, (frames, 1, n), generator=generator)
    y = (value * x.expand(-1, 3, -1).gather(2, column)).sum(1)
    y = y + noise * torch.randn(y.shape, dtype=y.dtype, generator=generator)
    expected = nearest_signs_plain(column, value, y)
    for ridge in (1e-6, noise**2 / 2):
        assert torch.equal(nearest_signs(column, value, y, ridge), expected)


def test_a_singular_channel_still_gets_a_best_fit():
    column = torch.stack([torch.arange(8), torch.arange(8).roll(1)])[None]
    value = torch.tensor([1, -1], dtype=torch.complex64)[None, :, None].expand(1, 2, 8)
    x = torch.tensor([1, 1, -1, 1, -1, -1, -1, 1])
    assert torch.equal(nearest_signs(column, value, (x - x.roll(1)).to(value.dtype)[None], 1e-4)[0], x < 0)
