import pytest
import torch

import zcnn
from tests.dense import WAVEFORMS, effective_channel, make_link

DOUBLE = torch.complex128
CHANNEL = zcnn.RayleighChannel([0, 1, 3], 1.5)


def draw(link, count, noise_var, generator):
    return zcnn.FrameSource(link, CHANNEL).draw(count, noise_var, generator)


def dense_llr(link, frames, prior, variance):
    """The textbook filter v·Hᴴ(v·HHᴴ + N0·I)⁻¹, and sums over all points."""
    points, labels = link.constellation.points, link.constellation.labels.double()
    h, noise = effective_channel(link, frames.true_paths), frames.noise_var.double()[:, None, None]
    logits = prior.unflatten(1, (link.n, -1)) @ labels.T
    mean = logits.softmax(2).to(DOUBLE) @ points
    spread = (logits.softmax(2) @ points.abs().square() - mean.abs().square()).mean(1)[:, None, None]
    weights = spread * h.mH @ torch.linalg.inv(spread * h @ h.mH + noise * torch.eye(link.n))
    gain = (weights @ h).diagonal(dim1=1, dim2=2).real
    gain = gain if variance == "exact" else gain.mean(1, keepdim=True)
    estimate = mean + (weights @ (frames.y[..., None] - h @ mean[..., None]))[..., 0] / gain
    logits = logits - (estimate[..., None] - points).abs().square() / (spread[..., 0] * (1 / gain - 1))[..., None]
    llr = [logits[..., bit == 1].logsumexp(2) - logits[..., bit == 0].logsumexp(2) for bit in labels.T]
    return torch.stack(llr, 2).flatten(1)


@pytest.mark.parametrize("variance", ["exact", "mean"])
@pytest.mark.parametrize(("n", "order"), [(20, 16), (15, 2), (13, 8), (4, 4)])
@pytest.mark.parametrize("name", WAVEFORMS)
def test_equals_the_dense_filter(name, n, order, variance, generator):
    link = make_link(name, n, order, prefix=4, rotation=0.1, dtype=DOUBLE)
    frames = draw(link, 3, torch.tensor([0.5, 0.1, 0.02], dtype=torch.float64), generator)
    prior = torch.randn(frames.bits.shape, dtype=torch.float64, generator=generator)
    detector = zcnn.LMMSE(link, variance)
    for given, meant in ((None, 0 * prior), (prior, prior)):
        expected = dense_llr(link, frames, meant, variance)
        for y in (frames.y, frames.y.clone().requires_grad_()):
            noise_var = frames.noise_var.clone().requires_grad_(y.requires_grad)  # takes the plain-torch route
            torch.testing.assert_close(detector(y, frames.paths, noise_var, given), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("variance", ["exact", "mean"])
@pytest.mark.parametrize("name", ["zc", "afdm"])
def test_single_precision_holds_at_a_long_prime_frame(name, variance, generator):
    link = make_link(name, 4093, prefix=3, dtype=DOUBLE)
    frames, detector = draw(link, 1, 0.05, generator), zcnn.LMMSE(link, variance)
    single = detector(frames.y.to(torch.complex64), frames.paths.to(torch.complex64), 0.05)
    double = detector(frames.y, frames.paths, 0.05)
    assert single.dtype == torch.float32
    assert (single - double).abs().max() < 1e-4 * double.abs().max()


def test_single_precision_input_stays_right_at_70_db(generator):
    link = make_link("zc", 64, 16, prefix=3)
    frames = draw(link, 64, 1e-7, generator)
    found = zcnn.LMMSE(link)(frames.y, frames.paths, frames.noise_var)
    expected = dense_llr(link, frames, torch.zeros(found.shape, dtype=torch.float64), "exact")
    torch.testing.assert_close(found.double(), expected, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("variance", ["exact", "mean"])
@pytest.mark.parametrize("name", ["zc", "afdm", "otfs"])
def test_gradcheck_through_the_link_and_the_detector(name, variance, generator):
    link = make_link(name, 6, prefix=3, dtype=DOUBLE)
    paths = CHANNEL.sample(1, generator, dtype=DOUBLE)

    def llr(x, gain, doppler, noise_var, prior):
        channel = zcnn.Paths(gain, paths.delay, doppler)
        y = link.receive(zcnn.propagate(link.transmit_symbols(x), channel, 6))
        return zcnn.LMMSE(link, variance)(y, channel, noise_var, prior)

    x = torch.randn(1, 6, dtype=DOUBLE, generator=generator)
    prior = torch.randn(1, 12, dtype=torch.float64, generator=generator)
    inputs = x, paths.gain, paths.doppler, torch.tensor([0.3], dtype=torch.float64), prior
    assert torch.autograd.gradcheck(llr, [value.requires_grad_() for value in inputs], fast_mode=True)


def test_vamp_starts_as_lmmse_and_then_beats_it(generator):
    link = make_link("zc", 64, prefix=3)
    frames = draw(link, 500, 0.04, generator)
    inputs = frames.y, frames.paths, frames.noise_var
    linear = zcnn.LMMSE(link, "mean")(*inputs)
    torch.testing.assert_close(zcnn.VAMP(link, iterations=1)(*inputs), linear, rtol=1e-4, atol=1e-3)
    assert ((zcnn.VAMP(link)(*inputs) > 0) != frames.bits).sum() < 0.6 * ((linear > 0) != frames.bits).sum()
