import torch
from hypothesis import given
from hypothesis import strategies as st

from zcnn.kernels.rake import Rake, rake_sweep, rake_sweep_torch


@given(n=st.integers(1, 12), taps=st.integers(1, 4), seed=st.integers(0, 99))
def test_the_kernel_equals_its_twin(n, taps, seed):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.complex128)

    row, value = torch.randint(n, (2, n, taps), generator=generator), normal(2, n, taps)
    rake = Rake(row, value, 1 + value.abs().square().sum(2), normal(4), normal(2, n, 4).real, normal(n).real.sigmoid())
    state = normal(2, n), 0.01 + normal(2, n).abs(), normal(2, n)
    torch.testing.assert_close(rake_sweep(rake, *state), rake_sweep_torch(rake, *state))
