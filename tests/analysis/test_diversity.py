import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import zcnn
from tests.dense import WAVEFORMS, effective_channel, make_link
from zcnn.analysis import (
    CellChannel,
    diversity,
    diversity_slope,
    error_eigenvalues,
    error_matrix,
    error_rank,
    pairwise_error_probability,
)

CELLS = [(0, 1), (1, 0), (2, -1)]
STILL = [(0, 0), (1, 0), (2, 0)]


def all_frames(link):
    bits = torch.tensor(list(itertools.product((0, 1), repeat=link.bits_per_frame)))
    return bits, link.constellation.map(bits, torch.complex128)


@pytest.mark.parametrize("name", WAVEFORMS)
@pytest.mark.parametrize("n", [12, 15])
def test_psi_holds_each_path_of_the_dense_channel(name, n, generator):
    link, cells = make_link(name, n, rotation=0.2), [(0, 0.3), (1, -1), (2, 1.6)]
    error = torch.randn(2, n, dtype=torch.complex128, generator=generator)
    each_path = CellChannel(cells).draw(3**0.5 * torch.eye(3, dtype=torch.complex128), None)
    expected = torch.einsum("lmn,vn->vml", effective_channel(link, each_path), error)
    psi = error_matrix(link, cells, error)
    torch.testing.assert_close(psi, expected)
    torch.testing.assert_close(error_eigenvalues(psi), torch.linalg.svdvals(expected).square())


def test_the_ideal_pulse_shifts_the_grid_cyclically(generator):
    link = zcnn.Transceiver(zcnn.OTFS(3, 5), zcnn.Constellation.bpsk(), 2)
    grid = torch.randn(5, 3, dtype=torch.complex128, generator=generator)
    expected = torch.stack([grid.roll((doppler, delay), (0, 1)).flatten() for delay, doppler in CELLS], 1)
    torch.testing.assert_close(error_matrix(link, CELLS, grid.flatten(), ideal_pulse=True), expected)


@given(st.integers(1, 6), st.floats(-20, 60))
def test_pairwise_error_equals_the_closed_form_for_equal_branches(branches, snr_db):
    snr = 10 ** (snr_db / 10) / branches
    low = (1 - math.sqrt(snr / (1 + snr))) / 2
    expected = low**branches * sum(math.comb(branches - 1 + k, k) * (1 - low) ** k for k in range(branches))
    psi, noise_var = 2 * torch.eye(branches), 10 ** (-snr_db / 10)
    assert float(pairwise_error_probability(psi, noise_var)) == pytest.approx(expected, rel=1e-6, abs=0)
    bound = pairwise_error_probability(psi, noise_var, chernoff=True)
    assert float(bound) == pytest.approx((1 + snr) ** -branches, rel=1e-9, abs=0)


def test_pairwise_error_equals_its_average_over_fades(generator):
    psi = error_matrix(make_link("ofdm", 8), CELLS, torch.tensor([2, -2, 0, 0, 2, 0, 0, 0]))
    gains = CellChannel(CELLS, [4, 2, 1]).sample(200_000, generator, dtype=torch.complex128).gain
    given_fade = torch.special.ndtr(-(gains @ psi.T).norm(dim=1) / math.sqrt(2 * 1.5))
    exact = pairwise_error_probability(psi, 1.5, powers=[4, 2, 1])
    assert float(exact) == pytest.approx(float(given_fade.mean()), rel=0.01)
    # With the eigenvalues squared, as the paper prints it, the bound falls below the truth.
    assert (1 + error_eigenvalues(psi) ** 2 / (4 * 3 * 1.5)).prod() ** -1 < pairwise_error_probability(psi, 1.5)


@pytest.mark.parametrize(("n", "order"), [(6, 2), (3, 4), (2, 8), (2, 16)])
def test_union_bound_equals_the_sum_over_all_pairs(n, order):
    link, cells = make_link("zc", n, order, prefix=1), [(0, 0), (1, 0.4)]
    bits, x = all_frames(link)
    sent, other = (~torch.eye(len(x), dtype=torch.bool)).nonzero().T
    psi = error_matrix(link, cells, x[other] - x[sent])
    wrong = (bits[sent] != bits[other]).double().mean(1)
    exact, chernoff = (pairwise_error_probability(psi, 1e-3, [3, 1], bound) / len(x) for bound in (False, True))
    found = diversity(link, cells, [30], [3, 1])
    assert (found.method, found.order) == ("exhaustive", error_rank(psi).min())
    assert error_rank(error_matrix(link, cells, found.worst_error)) == found.order
    expected = torch.stack([wrong @ exact, exact.sum(), wrong @ chernoff])
    np.testing.assert_allclose([*found.ber_bound, *found.fer_bound, *found.ber_chernoff], expected, rtol=1e-9)


@pytest.mark.parametrize("name", WAVEFORMS)
def test_union_bound_lies_above_simulated_maximum_likelihood(name, generator):
    link = make_link(name, 6, order=2, dtype=torch.complex128)
    frames = zcnn.FrameSource(link, CellChannel(CELLS)).draw(10_000, 10**-0.8, generator)
    bits, x = all_frames(link)
    distance = torch.view_as_real(zcnn.channel_matrix(link, frames.paths) @ x.T - frames.y[..., None]).square()
    wrong = bits[distance.sum((1, 3)).argmin(1)] != frames.bits
    found = diversity(link, CELLS, [8])
    assert found.ber_bound[0] / 8 < wrong.double().mean() < found.ber_bound[0] < found.ber_chernoff[0]
    assert wrong.any(1).double().mean() < found.fer_bound[0]


@pytest.mark.parametrize("name", WAVEFORMS)
def test_ranks_equal_the_dense_ones_and_set_the_slope_of_the_bound(name):
    link = make_link(name, 8, order=2)
    each_path = effective_channel(link, CellChannel(CELLS).draw(torch.eye(3, dtype=torch.complex128), None))
    errors = np.array([error for error in itertools.product((-2, 0, 2), repeat=8) if any(error)])
    ranks = np.linalg.matrix_rank(np.einsum("lmn,vn->vml", each_path.numpy(), errors), tol=1e-7)
    found = diversity(link, CELLS, [80, 90])
    assert found.rank_counts == {rank: (ranks == rank).sum() // 2 for rank in set(ranks)}
    assert found.order == ranks.min()
    assert diversity_slope([80, 90], found.ber_bound) == pytest.approx(found.order, abs=0.01)


def test_rotation_restores_full_rank():
    plain, turned = make_link("zc", 8, order=2), make_link("zc", 8, order=2, rotation=1 / 8)
    assert (diversity(plain, STILL).order, diversity(turned, STILL).order) == (1, 3)
    # A constant error keeps one dimension for each distinct Doppler.
    for cells, rank in ((STILL, 1), ([(0, 0), (1, 0), (2, 1)], 2), (CELLS, 3)):
        assert error_rank(error_matrix(plain, cells, torch.ones(8))) == rank


def test_sampling_is_labelled_and_agrees_with_enumeration():
    link = make_link("zc", 5, order=4)
    whole, sampled = diversity(link, CELLS, 20), diversity(link, CELLS, 20, method="sampled", samples=20_000)
    assert (whole.method, sampled.method) == ("exhaustive", "sampled")
    assert sampled.ber_bound == pytest.approx(whole.ber_bound, rel=0.1)
    long_frame = diversity(make_link("zc", 256, order=16), STILL, 20, samples=256)
    assert (long_frame.method, long_frame.order, long_frame.ber_bound) == ("sampled", 1, [1.0])


def test_slope_takes_the_last_points_with_errors():
    assert diversity_slope([40, 0, 10, 20, 30], [0, 0.1, 1e-2, 1e-5, 1e-8]) == pytest.approx(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: diversity(make_link("zc", 256), CELLS, method="exhaustive"), r"9\^256 .*method='sampled'"),
        (lambda: diversity(make_link("zc", 256), CELLS, samples=10**9), "fewer samples"),
        (lambda: diversity(make_link("zc", 8, prefix=1), CELLS), "prefix"),
        (lambda: diversity(make_link("zc", 8), CELLS, ideal_pulse=True), "OTFS link"),
        (lambda: diversity(make_link("zc", 8), CELLS, [math.nan]), "snr_db=nan"),
        (lambda: error_matrix(make_link("zc", 8), CELLS, torch.ones(7)), "n=8"),
        (lambda: pairwise_error_probability(torch.eye(2), 0), "noise_var=0"),
        (lambda: diversity_slope([0, 10], [0.1, 0]), "two different SNRs"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
