import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import zcnn
from tests.dense import WAVEFORMS, make_link

CHANNEL = zcnn.RayleighChannel([1, 2, 3], max_doppler=1.0)


def error_rate(impairments, csi=None):
    csi = csi or zcnn.PerfectCSI()
    link = make_link(
        "zc", 256, prefix=4, pilots=csi.make_pilots(zcnn.ZC(256, 171), *impairments.design_support(CHANNEL))
    )
    frames = zcnn.FrameSource(link, CHANNEL, csi, impairments).draw(30, 0.005, torch.Generator().manual_seed(0))
    llr = zcnn.LMMSE(link)(frames.y, frames.paths, frames.noise_var)
    return ((llr > 0) != frames.bits).float().mean(), frames


@given(st.sampled_from(WAVEFORMS), st.floats(-2, 2), st.integers(-1, 2))
def test_offsets_shift_and_turn_the_received_samples(name, frequency, timing):
    generator = torch.Generator().manual_seed(0)
    link, paths = (
        make_link(name, 15, prefix=5, dtype=torch.complex128),
        CHANNEL.sample(2, generator, dtype=torch.cdouble),
    )
    source = zcnn.FrameSource(link, CHANNEL, impairments=zcnn.Impairments(frequency, timing))
    frames = source.draw(2, 1e-24, generator, paths)
    # One more sample of silence, for a window that opens late. The Doppler keeps its unit.
    longer = zcnn.Paths(paths.gain, paths.delay, paths.doppler * 16 / 15)
    arrived = zcnn.propagate(torch.nn.functional.pad(link.transmit(frames.bits), (0, 1)), longer, 16)
    k = torch.arange(15, dtype=torch.float64)
    samples = arrived[:, 5 - timing : 20 - timing] * torch.exp(2j * math.pi * frequency * k / 15)
    torch.testing.assert_close(frames.y, link.demodulate(samples))


@pytest.mark.parametrize("fault", [{"frequency_offset": 0.3}, {"timing_offset": 1}])
def test_an_offset_hurts_a_receiver_that_is_neither_told_of_it_nor_estimates_it(fault):
    assert error_rate(zcnn.Impairments(**fault))[0] > 0.1
    assert error_rate(zcnn.Impairments(**fault, known=True))[0] < 0.002
    assert error_rate(zcnn.Impairments(**fault), zcnn.PilotCSI(45))[0] < 0.002


@pytest.mark.parametrize("fault", [{"assumed_max_delay": 2}, {"assumed_max_doppler": 0.5}])
def test_paths_outside_the_assumed_support_go_unseen(fault):
    delay, doppler, _ = zcnn.Impairments(**fault).design_support(CHANNEL)
    for csi in (zcnn.PerfectCSI(), zcnn.PilotCSI(45)):
        rate, frames = error_rate(zcnn.Impairments(**fault), csi)
        seen = frames.paths.gain != 0
        assert rate > 0.02
        assert frames.paths.delay[seen].max() <= delay
        assert frames.paths.doppler[seen].abs().max() <= doppler
    assert (frames.noise_var > 2 * frames.true_noise_var).float().mean() > 0.5  # the estimator notices
    assert error_rate(zcnn.Impairments(**fault, known=True))[0] < 0.002


def test_the_design_takes_the_true_support_unless_another_is_assumed():
    whole = zcnn.RayleighChannel([0, 2], 1.0, fractional=False)
    assert zcnn.Impairments().design_support(whole) == (2, 1.0, False)
    assert zcnn.Impairments(-1.0, 2).design_support(whole) == (4, 2.0, False)
    assert zcnn.Impairments(0.5, 2, assumed_max_delay=1, assumed_max_doppler=3).design_support(whole) == (1, 3, True)
    known = zcnn.FrameSource(make_link("zc", 32), whole, impairments=zcnn.Impairments(0.5, known=True)).known_channel
    assert (known.max_doppler, known.fractional) == (1.5, True)


@pytest.mark.parametrize(
    ("timing", "message"), [(2, "beyond prefix=4.*at least 5"), (-2, "at least -1"), (0.5, "whole")]
)
def test_an_offset_beyond_the_prefix_is_refused(timing, message):
    with pytest.raises(ValueError, match=message):
        zcnn.FrameSource(make_link("zc", 32, prefix=4), CHANNEL, impairments=zcnn.Impairments(timing_offset=timing))
