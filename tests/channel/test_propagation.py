import cmath
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import zcnn


def random_paths(frames, count, longest, generator):
    return zcnn.Paths(
        torch.randn(frames, count, dtype=torch.complex128, generator=generator),
        torch.randint(longest + 1, (frames, count), generator=generator),
        4 * torch.randn(frames, count, dtype=torch.float64, generator=generator),
    )


def plain_loop(signal, paths, n):
    prefix = signal.shape[1] - n
    out = [[0j] * (prefix + n) for _ in signal]
    for b, row in enumerate(signal.tolist()):
        for h, l, kappa in zip(paths.gain[b].tolist(), paths.delay[b].tolist(), paths.doppler[b].tolist(), strict=True):
            for k in range(l - prefix, n):
                out[b][prefix + k] += h * row[prefix + k - l] * cmath.exp(2j * math.pi * kappa * (k - l) / n)
    return torch.tensor(out, dtype=torch.complex128)


@given(n=st.integers(1, 40), prefix=st.integers(0, 6), count=st.integers(1, 5), single=st.booleans())
def test_propagation_equals_a_plain_loop(n, prefix, count, single):
    generator = torch.Generator().manual_seed(n)
    signal = torch.randn(3, prefix + n, dtype=torch.complex128, generator=generator)
    paths = random_paths(3, count, prefix, generator)
    dtype = torch.complex64 if single else torch.complex128
    received = zcnn.propagate(signal.to(dtype), paths.to(dtype), n)
    torch.testing.assert_close(received, plain_loop(signal, paths, n).to(dtype), rtol=0, atol=1e-4 if single else 1e-11)


def test_one_set_of_paths_serves_a_batch_and_precisions_promote(generator):
    signal, paths = torch.randn(3, 10, dtype=torch.complex64, generator=generator), random_paths(1, 2, 2, generator)
    torch.testing.assert_close(zcnn.propagate(signal, paths, 8), plain_loop(signal, paths[[0, 0, 0]], 8))


def test_gradients_reach_the_signal_the_gains_and_the_dopplers(generator):
    paths = random_paths(2, 2, 2, generator)
    signal = torch.randn(2, 6, dtype=torch.complex128, generator=generator)
    inputs = [value.requires_grad_() for value in (signal, paths.gain, paths.doppler)]
    assert torch.autograd.gradcheck(lambda s, h, k: zcnn.propagate(s, zcnn.Paths(h, paths.delay, k), 4), inputs)


def test_noise_is_white_circular_and_of_each_frames_variance(generator):
    variance = torch.tensor([0.01, 4.0])
    noise = (zcnn.awgn(torch.ones(2, 50_000), variance, generator) - 1) / variance.sqrt()[:, None]
    for row in noise:
        assert stats.kstest(torch.view_as_real(row).flatten() * math.sqrt(2), "norm").pvalue > 0.01
        assert row.square().mean().abs() < 0.02
        assert (row[1:] * row[:-1].conj()).mean().abs() < 0.02


def test_noise_comes_from_the_generator_alone():
    before, silence = torch.get_rng_state(), torch.zeros(2, 8, dtype=torch.complex64)
    first, second = (zcnn.awgn(silence, 0.1, torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(first, second)
    assert not silence.any()
    assert torch.equal(torch.get_rng_state(), before)


ONES = torch.ones(2, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zcnn.Paths(ONES, -ONES, ONES), "delay=-1"),
        (lambda: zcnn.Paths(ONES, ONES / 2, ONES), "whole number"),
        (lambda: zcnn.Paths(ONES, ONES, ONES * 1j), "must be real"),
        (lambda: zcnn.Paths(ONES * math.nan, ONES, ONES), "NaN"),
        (lambda: zcnn.Paths(ONES, ONES[:1], ONES), "shape"),
        (lambda: zcnn.Paths([[1]], ONES, ONES), "pass a tensor"),
        (lambda: zcnn.propagate(torch.ones(2, 8), zcnn.Paths(ONES, ONES, ONES), 8), "prefix of at least 1"),
        (lambda: zcnn.propagate(torch.ones(2, 8), zcnn.Paths(ONES, ONES, ONES), 9), "fewer than n"),
        (lambda: zcnn.propagate(torch.ones(3, 9), zcnn.Paths(ONES, ONES, ONES), 8), "one for each frame"),
        (lambda: zcnn.propagate(torch.ones(2, 9), (ONES, ONES, ONES), 8), "pass Paths"),
        (lambda: zcnn.awgn(ONES, -1.0), "noise_var"),
        (lambda: zcnn.awgn(ONES, torch.ones(3)), "one real value for each frame"),
        (lambda: zcnn.awgn(ONES * math.inf, 1.0), "infinity"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
