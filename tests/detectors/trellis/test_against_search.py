"""Exhaustive search against a sum written from the definition, and the trellis against exhaustive search."""

import pytest
import torch

import zcnn
from tests.dense import WAVEFORMS, effective_channel, make_link
from zcnn.detectors.trellis.exhaustive import exhaustive_llr

CHIRPS = ["zc", "ocdm", "afdm"]
# Two paths share a cell, and on OCDM different cells share a tap too.
CHANNEL = zcnn.RayleighChannel([0, 1, 1, 2], max_doppler=1.2, fractional=False)


class OnePilot:
    def layout(self, waveform):
        place = torch.arange(waveform.n)
        return (place < 2) | (place > 3), (place == 2) * torch.tensor(2 + 1j, dtype=torch.complex128)


def draw(link, generator, channel=CHANNEL, count=6, noise_var=0.3, dtype=torch.complex128):
    """Return the arguments of a detector, with a prior."""
    paths = channel.sample(count, generator, dtype=dtype)
    frames = zcnn.FrameSource(link, channel).draw(count, noise_var, generator, paths)
    prior = 2 * torch.randn(frames.bits.shape, generator=generator, dtype=dtype.to_real())
    return frames.y, paths, frames.noise_var, prior


def by_definition(link, y, paths, noise_var, prior, max_log=False):
    bits = torch.arange(2**link.bits_per_frame)[:, None] >> torch.arange(link.bits_per_frame) & 1
    sent = link.place(link.constellation.map(bits, torch.complex128))
    distance = (y[..., None] - effective_channel(link, paths) @ sent.T).abs().square().sum(1)
    weights = prior @ bits.T.double() - distance / noise_var[:, None]
    total = torch.amax if max_log else torch.logsumexp
    return torch.stack([total(weights[:, bit == 1], 1) - total(weights[:, bit == 0], 1) for bit in bits.T], 1)


@pytest.mark.parametrize("max_log", [False, True])
@pytest.mark.parametrize(
    ("waveform", "n", "order"), [*((name, 9, 2) for name in WAVEFORMS), ("zc", 5, 4), ("zc", 3, 8), ("ofdm", 3, 16)]
)
def test_exhaustive_equals_the_definition(generator, waveform, n, order, max_log):
    link = make_link(waveform, n, order, rotation=0.4)
    inputs = draw(link, generator, zcnn.RayleighChannel([0, 1, 2], max_doppler=1.0))
    expected = by_definition(link, *inputs, max_log)
    detector = zcnn.Exhaustive(link, max_log)
    torch.testing.assert_close(detector(*inputs), expected, rtol=0, atol=1e-9)
    twin = detector(inputs[0].requires_grad_(), *inputs[1:])
    torch.testing.assert_close(twin, expected, rtol=0, atol=1e-9)


def test_search_on_a_given_matrix_finds_the_sent_frame(generator):
    bpsk, bits = zcnn.Constellation.bpsk(), torch.randint(2, (5, 16), generator=generator)
    matrix = torch.randn(5, 12, 16, dtype=torch.complex128, generator=generator)  # fewer rows than symbols
    y = (matrix @ bpsk.map(bits, torch.complex128)[..., None])[..., 0]
    llr = exhaustive_llr(y, matrix, torch.full((5,), 1e-3, dtype=torch.float64), bpsk, max_log=True)
    assert torch.equal(llr[..., 0] > 0, bits == 1)


@pytest.mark.parametrize("waveform", CHIRPS)
@pytest.mark.parametrize(("n", "order"), [(11, 2), (12, 2), (5, 4)])
def test_exact_tail_biting_equals_exhaustive_search(generator, waveform, n, order):
    link = make_link(waveform, n, order)
    *inputs, some_prior = draw(link, generator)
    assert (inputs[1].doppler < 0).any()
    for prior in (None, some_prior):
        for max_log in (False, True):
            expected = zcnn.Exhaustive(link, max_log)(*inputs, prior)
            found = zcnn.BCJR(link, max_log, "exact")(*inputs, prior)
            torch.testing.assert_close(found, expected, rtol=0, atol=1e-9)
        assert torch.equal(zcnn.Viterbi(link, "exact")(*inputs, prior), 10 * expected.sign())
        assert torch.equal(zcnn.SOVA(link, "exact")(*inputs, prior).sign(), expected.sign())


@pytest.mark.parametrize("options", [{"rotation": 0.7}, {"pilots": OnePilot()}], ids=["rotation", "pilots"])
def test_links_with_rotation_and_pilots(generator, options):
    link = make_link("zc", 11, 2, **options)
    inputs = draw(link, generator)
    expected = by_definition(link, *inputs)
    for detector in (zcnn.Exhaustive(link), zcnn.BCJR(link, tail_biting="exact")):
        torch.testing.assert_close(detector(*inputs), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("n", [5, 6])
def test_fractional_doppler_is_exact_when_every_bin_is_kept(generator, n):
    link = make_link("zc", n, 2)
    inputs = draw(link, generator, zcnn.RayleighChannel([0, 1], max_doppler=1.0))
    expected = by_definition(link, *inputs)
    for detector in (zcnn.BCJR(link, tail_biting="exact", spread=3), zcnn.ReducedBCJR(link, states=32)):
        torch.testing.assert_close(detector(*inputs), expected, rtol=0, atol=1e-8)


def test_single_precision_keeps_large_llrs(generator):
    link = make_link("zc", 11, 2)
    y, paths, noise_var, prior = draw(link, generator, noise_var=1e-3, dtype=torch.complex64)
    expected = by_definition(link, y.cdouble(), paths.to(torch.complex128), noise_var.double(), prior.double())
    found = zcnn.BCJR(link, tail_biting="exact")(y, paths, noise_var, prior)
    assert expected.abs().max() > 1000
    torch.testing.assert_close(found.double(), expected, rtol=1e-4, atol=0.01)


def test_one_path_needs_no_memory(generator):
    link = make_link("afdm", 20, 16)
    y, paths, noise_var, prior = draw(link, generator, zcnn.AWGNChannel())
    expected = link.constellation.llr(y, noise_var[:, None], prior.view(6, 20, 4)).flatten(1)
    torch.testing.assert_close(zcnn.BCJR(link)(y, paths, noise_var, prior), expected)
    # With no memory, the rivals of a symbol are all the other points.
    max_log = zcnn.BCJR(link, max_log=True)(y, paths, noise_var, prior)
    torch.testing.assert_close(zcnn.SOVA(link)(y, paths, noise_var, prior), max_log)


def test_gradients_reach_every_input(generator):
    link = make_link("zc", 5, 2)
    y, paths, noise_var, prior = draw(link, generator, zcnn.RayleighChannel([0, 1], max_doppler=0.4), count=1)

    def detect(y, gain, doppler, noise_var, prior):
        return zcnn.BCJR(link)(y, zcnn.Paths(gain, paths.delay, doppler), noise_var, prior)

    inputs = [value.clone().requires_grad_() for value in (y, paths.gain, paths.doppler, noise_var, prior)]
    assert torch.autograd.gradcheck(detect, inputs, fast_mode=True)
