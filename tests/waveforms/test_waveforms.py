import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import zcnn
from tests.dense import WAVEFORMS, make_waveform, unitary


@pytest.mark.parametrize("n", [16, 20, 21, 31])
@pytest.mark.parametrize("name", WAVEFORMS)
def test_equals_its_matrix(name, n):
    waveform, identity = make_waveform(name, n), torch.eye(n, dtype=torch.complex128)
    np.testing.assert_allclose(waveform.demodulate(identity).T, unitary(waveform), atol=1e-12)
    np.testing.assert_allclose(waveform.modulate(identity).T, unitary(waveform).conj().T, atol=1e-12)


@pytest.mark.parametrize("name", WAVEFORMS)
def test_single_precision_link_holds_at_a_long_prime_frame(name, generator):
    link = zcnn.Transceiver(make_waveform(name, 4093), zcnn.Constellation.qam(4), prefix=3)
    x = torch.randn(2, 4093, dtype=torch.complex128, generator=generator)
    paths = zcnn.RayleighChannel([0, 1, 3], 40.0).sample(2, generator)
    single, double = (link.receive(zcnn.propagate(link.transmit_symbols(v), paths, 4093)) for v in (x.cfloat(), x))
    assert (single.dtype, double.dtype) == (torch.complex64, torch.complex128)
    assert (single - double).abs().max() < 1e-4


@given(st.sampled_from(WAVEFORMS), st.integers(2, 300), st.lists(st.integers(0, 3), max_size=3))
def test_round_trip_at_any_length_and_batch_shape(name, n, shape):
    x = torch.randn(*shape, n, dtype=torch.complex128, generator=torch.Generator().manual_seed(n))
    waveform = make_waveform(name, n)
    torch.testing.assert_close(waveform.demodulate(waveform.modulate(x)), x)


def test_design_rules():
    assert (zcnn.design_root(256, 2, 2), zcnn.design_root(64, 2, 0.4)) == (171, 43)
    assert zcnn.design_root(256, 2, 2, mode="frequency") == 5
    assert zcnn.AFDM.for_channel(256, 2, 1.2).c1 == 5 / 512
    assert zcnn.AFDM.for_channel(256, 2, 1.2, fractional=True).c1 == 7 / 512
    assert zcnn.OTFS.for_channel(128, 2, 1).settings() == {"delay_bins": 16, "doppler_bins": 8}


def test_trainable_afdm_starts_as_the_fixed_one_and_gets_gradients(generator):
    fixed, trainable = zcnn.AFDM(16, 3 / 32), zcnn.AFDM(16, 3 / 32, trainable=True)
    x = torch.randn(16, dtype=torch.complex64, generator=generator)
    torch.testing.assert_close(trainable.modulate(x), fixed.modulate(x))
    trainable.modulate(x).real.sum().backward()
    assert trainable.rate_change.grad.all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zcnn.ZC(256, 6), r"shares the factor 2 with n=256.*nearest: 5, 7"),
        (lambda: zcnn.ZC(256.5, 3), "whole number"),
        (lambda: zcnn.OFDM(10**9), "to 65536"),
        (lambda: zcnn.design_root(16, 5, 3), "smallest n that fits is 43"),
        (lambda: zcnn.AFDM.for_channel(16, 5, 3), "at least 42"),
        (lambda: zcnn.OTFS.for_channel(31, 1, 1), "prime"),
        (lambda: zcnn.OFDM(8).modulate(torch.zeros(2, 10)), "last axis must be n=8"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
