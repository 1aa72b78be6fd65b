import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import zcnn

CODES = [([133, 171], None), ([7, 5], None), ([3, 1], None), ([13, 15, 17], None), ([23, 35], [1, 1, 1, 0, 0, 1])]


def convolve(bits, generators, puncture):
    width = max(int(str(value), 8) for value in generators).bit_length()
    taps = [[int(bit) for bit in f"{int(str(value), 8):0{width}b}"] for value in generators]
    coded = np.array([np.stack([np.convolve(row, tap) % 2 for tap in taps], 1).ravel() for row in bits.numpy()])
    return torch.from_numpy(coded[:, np.resize(puncture or [1], coded.shape[1]) == 1])


def marginals(scores, words):
    """Return the LLR of each bit of ``words``, from the log weight ``[B, words]`` of each."""
    ones, zeros = (scores[..., None].masked_fill(words != bit, -torch.inf).logsumexp(1) for bit in (1, 0))
    return ones - zeros


@pytest.mark.parametrize(("generators", "puncture"), CODES)
@given(length=st.integers(1, 9), scale=st.sampled_from([0.3, 3.0, 60.0]))
def test_the_decoder_equals_exhaustive_decoding(generators, puncture, length, scale):
    code = zcnn.ConvolutionalCode(generators, puncture)
    messages = torch.tensor(list(itertools.product([0, 1], repeat=length)))
    codewords = convolve(messages, generators, puncture)
    assert torch.equal(code.encode(messages).long(), codewords)
    assert code.coded_bits(length) == codewords.shape[1]

    generator = torch.Generator().manual_seed(length)
    llr = scale * torch.randn(3, codewords.shape[1], dtype=torch.float64, generator=generator)
    scores = llr @ codewords.double().T
    torch.testing.assert_close(code.decode(llr), marginals(scores, messages))
    torch.testing.assert_close(*(e.clamp(-1e4, 1e4) for e in (code.extrinsic(llr), marginals(scores, codewords) - llr)))


def test_the_awgn_curve_agrees_with_komm(generator):
    komm = pytest.importorskip("komm")
    # komm writes a polynomial with the newest input in the least significant bit.
    peer = komm.TerminatedConvolutionalCode(komm.ConvolutionalCode([[0o155, 0o117]]), 40, mode="zero-termination")
    code, bits = zcnn.ConvolutionalCode(), torch.randint(2, (12, 40), generator=generator)
    codewords = code.encode(bits)
    np.testing.assert_array_equal(codewords, peer.encode(bits.numpy()))
    for variance in (1.5, 1.0, 0.7):
        noise = variance**0.5 * torch.randn(codewords.shape, dtype=torch.float64, generator=generator)
        llr = 2 * (2.0 * codewords - 1 + noise) / variance
        theirs = -komm.BCJRDecoder(peer, output_type="soft").decode(-llr.numpy())
        np.testing.assert_allclose(code.decode(llr.float()).clamp(-12, 12), theirs.clip(-12, 12), atol=2e-3)


def test_huge_llrs_empty_batches_and_gradients(generator):
    code, bits = zcnn.ConvolutionalCode([7, 5]), torch.randint(2, (2, 300), generator=generator)
    llr = 1e30 * (code.encode(bits) - 0.5)
    assert torch.equal(code.decode(llr) > 0, bits == 1)
    assert (code.extrinsic(llr) * llr.sign() > 100).all()
    assert code.decode(code.encode(bits[:0])).shape == (0, 300)
    assert torch.autograd.gradcheck(code.decode, torch.randn(1, 10, generator=generator).double().requires_grad_())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zcnn.ConvolutionalCode([139, 171]), "octal"),
        (lambda: zcnn.ConvolutionalCode(133), "octal"),
        (lambda: zcnn.ConvolutionalCode([133]), "2 to 6 outputs"),
        (lambda: zcnn.ConvolutionalCode([7777777777777777777777777, 5]), "memory of 1 to 10"),
        (lambda: zcnn.ConvolutionalCode(puncture=[1, 1, 0]), "2 flags"),
        (lambda: zcnn.ConvolutionalCode(puncture=[1, 1, 0, 0]), "a 1 among them"),
        (lambda: zcnn.ConvolutionalCode(frames=0), "frames=0"),
        (lambda: zcnn.ConvolutionalCode().encode(torch.tensor([[0, 2]])), "0 or 1"),
        (lambda: zcnn.ConvolutionalCode().decode(torch.zeros(1, 21)), "4 information bits give 20"),
        (lambda: zcnn.ConvolutionalCode().decode(torch.full((1, 20), torch.nan)), "NaN"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
