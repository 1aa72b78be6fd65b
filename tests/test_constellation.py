import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from zcnn import Constellation
from zcnn.kernels.lookup import lookup_bits, lookup_bits_torch

ALPHABETS = [
    Constellation.bpsk(),
    *map(Constellation.qam, (4, 16, 64, 256)),
    Constellation.psk(8),
    Constellation([3, 1, -3, -1]),
    Constellation([1, 2j, -1 - 1j, 0.3]),
]


def test_labels_are_those_of_the_standard():
    assert Constellation.bpsk().points.tolist() == [1, -1]
    assert Constellation.qam(4).points[0].item() == pytest.approx((1 + 1j) / math.sqrt(2))
    assert (Constellation.qam(16).points[:4] * math.sqrt(10)).tolist() == pytest.approx(
        [1 + 1j, 1 + 3j, 3 + 1j, 3 + 3j]
    )


@pytest.mark.parametrize("order", [4, 16, 64, 256])
def test_qam_equals_sionna(order):
    mapping = pytest.importorskip("sionna.phy.mapping")
    expected = torch.as_tensor(mapping.qam(order.bit_length() - 1)).to(torch.complex128)
    torch.testing.assert_close(Constellation.qam(order).points, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("constellation", [*ALPHABETS[:6], Constellation.psk(16)], ids=repr)
def test_energy_is_one_and_neighbours_differ_in_one_bit(constellation):
    points, labels = constellation.points, constellation.labels
    assert points.abs().square().mean().item() == pytest.approx(1)
    distance = (points[:, None] - points).abs() + 9 * torch.eye(len(points))
    first, second = (distance < distance.min() + 1e-9).nonzero().T
    assert ((labels[first] != labels[second]).sum(1) == 1).all()
    torch.testing.assert_close(constellation.map(labels.flatten(), torch.complex128), points)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex128, 1e-9), (torch.complex64, 2e-4)])
@pytest.mark.parametrize("constellation", ALPHABETS, ids=repr)
@pytest.mark.parametrize("with_prior", [False, True])
def test_soft_output_and_its_gradient_equal_sums_over_all_points(
    constellation, with_prior, dtype, tolerance, generator
):
    estimate = torch.randn(3, 13, dtype=dtype, generator=generator).requires_grad_()
    variance = (torch.rand(3, 13, dtype=dtype.to_real(), generator=generator) + 0.05).requires_grad_()
    prior = with_prior * 2 * torch.randn(3, 13, constellation.bits_per_symbol, generator=generator).to(variance.dtype)
    points, labels = constellation.points, constellation.labels.double()
    logits = prior.double() @ labels.T - (estimate[..., None] - points).abs().square() / variance[..., None]
    llr = torch.stack([logits[..., bit == 1].logsumexp(2) - logits[..., bit == 0].logsumexp(2) for bit in labels.T], 2)
    mean = (logits.softmax(2) * points).sum(2)
    spread = (logits.softmax(2) * (points - mean[..., None]).abs().square()).sum(2)

    def gradients(mean, spread):
        return torch.autograd.grad((mean.real + 2 * mean.imag + 3 * spread).sum(), (estimate, variance))

    given_prior = prior if with_prior else None
    moments = constellation.denoise(estimate, variance, given_prior)
    found = constellation.llr(estimate.detach(), variance.detach(), given_prior), *moments, *gradients(*moments)
    for value, expected in zip(found, (llr, mean, spread, *gradients(mean, spread)), strict=True):
        torch.testing.assert_close(value, expected, atol=tolerance, rtol=tolerance, check_dtype=False)


@pytest.mark.parametrize("constellation", ALPHABETS, ids=repr)
def test_certain_bits_give_their_point(constellation):
    mean, variance = constellation.moments(1e6 * (2.0 * constellation.labels - 1))
    torch.testing.assert_close(mean, constellation.points.to(mean.dtype))
    assert variance.abs().max() < 1e-6


@given(st.integers(1, 8), st.integers(0, 40), st.sampled_from([torch.uint8, torch.int64]))
def test_lookup_equals_its_twin(width, symbols, dtype):
    bits = torch.randint(2, (2, symbols * width), generator=torch.Generator().manual_seed(symbols), dtype=dtype)
    table = torch.arange(2**width).to(torch.complex64)
    assert torch.equal(lookup_bits(bits, table)[0], lookup_bits_torch(bits, table)[0])


def test_trainable_points_keep_unit_energy_and_get_a_gradient():
    constellation = Constellation(Constellation.qam(16).points, trainable=True).double()
    constellation.map(torch.tensor([0, 1, 1, 0])).imag.sum().backward()
    assert constellation.pairs.grad.abs().sum() > 0
    constellation.pairs.data *= 3
    assert constellation.points.abs().square().mean().item() == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Constellation.qam(32), "not a square QAM"),
        (lambda: Constellation.psk(6), "power of two"),
        (lambda: Constellation([1, 1]), "same value twice"),
        (lambda: Constellation([1, math.nan]), "NaN"),
        (lambda: Constellation.qam(4).map(torch.tensor([0, 2])), "value 2"),
        (lambda: Constellation.qam(4).map(torch.tensor([0, -1])), "value -1"),
        (lambda: Constellation.qam(4).map(torch.tensor([0, 0.5])), "value 0.5"),
        (lambda: Constellation.qam(4).map(torch.tensor([0, 1, 1])), "multiple of 2"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
