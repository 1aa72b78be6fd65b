import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, signal

import zcnn
from tests.dense import WAVEFORMS, effective_channel, make_link
from zcnn.analysis import CellChannel, delay_leakage, doppler_leakage, doppler_spread, pulse_span, window_loss_db
from zcnn.channel.pulse import raised_cosine


def unit_path(delay, doppler):
    return CellChannel([(delay, doppler)]).draw(torch.ones(1, 1, dtype=torch.complex128), None)


@given(st.sampled_from([16, 20, 23]), st.floats(-0.49, 0.49))
def test_doppler_leaks_by_the_dirichlet_kernel_to_taps_p_apart(n, fraction):
    link, paths, bins = make_link("zc", n), unit_path(2, 1 + fraction), torch.arange(n) - n // 2
    row = effective_channel(link, paths)[0, 0].abs().square()
    leakage = doppler_leakage(n, fraction)
    torch.testing.assert_close(leakage, row[(-2 - 3 * (1 + bins)) % n])
    miss = fraction - bins.double()
    torch.testing.assert_close(leakage, (torch.sinc(miss) / torch.sinc(miss / n)).square())
    torch.testing.assert_close(zcnn.channel_taps(link, paths, 2).leakage[0], leakage[bins.abs() > 2].sum())


@given(st.integers(8, 200), st.floats(1e-6, 0.9), st.floats(-0.5, 0.5), st.sampled_from(["rectangular", "hann"]))
def test_spread_is_the_smallest_that_meets_the_threshold(n, threshold, fraction, window):
    power, distance = doppler_leakage(n, fraction, window), (torch.arange(n) - n // 2).abs()
    total = next(k for k in range(n) if power[distance > k].sum() <= threshold)
    each = next(k for k in range(n) if (power[distance > k].sqrt() <= threshold).all())
    assert doppler_spread(n, threshold, fraction, window) == total
    assert doppler_spread(n, threshold, fraction, window, "amplitude") == each


@pytest.mark.parametrize(("window", "loss_db"), [("hann", 1.761), ("hamming", 1.344), ("blackman", 2.372)])
def test_windows_are_the_usual_ones(window, loss_db):
    weights = torch.from_numpy(signal.get_window(window, 64))
    torch.testing.assert_close(doppler_leakage(64, 0.3, window), doppler_leakage(64, 0.3, weights))
    assert window_loss_db(64, window) == pytest.approx(loss_db, abs=1e-3)


@pytest.mark.parametrize("rolloff", [0.25, 0.5, 1.0])
def test_the_pulse_has_the_raised_cosine_spectrum(rolloff):
    def spectrum(f):
        return 0.5 + 0.5 * np.cos(np.pi * np.clip((f - (1 - rolloff) / 2) / rolloff, 0, 1))

    times = [0, 0.3, 1, 1 / (2 * rolloff), 2.7]
    expected = [2 * integrate.quad(spectrum, 0, 1, weight="cos", wvar=2 * np.pi * t)[0] for t in times]
    np.testing.assert_allclose(raised_cosine(torch.tensor(times, dtype=torch.float64), rolloff), expected, atol=1e-7)


def test_delay_leakage_is_what_a_short_channel_model_drops():
    channel = zcnn.RayleighChannel([0.3], rolloff=0.2, pulse_span=200)
    power = channel.draw(torch.ones(1, 1, dtype=torch.complex128), None).gain[0].abs().square()
    dropped = torch.stack([1 - power[200 - span : 200 + span].sum() for span in range(1, 9)])
    torch.testing.assert_close(delay_leakage(0.2, 0.3)[:8], dropped, atol=1e-9, rtol=0)
    span = pulse_span(0.2, 1e-3, 0.3)
    assert dropped[span - 1] <= 1e-3 < dropped[span - 2]
    assert pulse_span(0.1, 1e-3) > pulse_span(0.25, 1e-3) > pulse_span(0.5, 1e-3) > pulse_span(1, 1e-3) == 1


def test_a_fractional_delay_delays_a_slow_tone_by_that_fraction():
    paths = zcnn.RayleighChannel([1.3], rolloff=0.1, pulse_span=30).draw(torch.ones(1, 1, dtype=torch.complex128), None)
    k = torch.arange(-64, 64).double()
    received = zcnn.propagate(torch.exp(0.4j * k)[None], paths, 64)[0, 64:]
    ratio = received / torch.exp(0.4j * (k[64:] - 29 - 1.3))
    assert ratio.angle().abs().max() < 1e-3
    assert (ratio.abs() - 1).abs().max() < 0.02


@pytest.mark.parametrize("name", WAVEFORMS)
def test_banded_lmmse_equals_the_dense_one_under_fractional_delays(name, generator):
    channel = zcnn.RayleighChannel([0, 0.4, 1.7], 0.8, rolloff=0.25, pulse_span=3)
    link = make_link(name, 24, prefix=channel.max_delay, dtype=torch.complex128)
    frames = zcnn.FrameSource(link, channel).draw(4, 0.1, generator)
    h = effective_channel(link, frames.paths)
    error = torch.linalg.inv(h.mH @ h / 0.1 + torch.eye(24))
    estimate = (error @ h.mH @ frames.y[..., None])[..., 0] / 0.1
    expected = -(8**0.5) * torch.view_as_real(estimate / error.diagonal(dim1=1, dim2=2).real).flatten(1)
    torch.testing.assert_close(zcnn.LMMSE(link)(frames.y, frames.paths, 0.1), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: doppler_leakage(16, 0.7), "fraction=0.7"),
        (lambda: doppler_leakage(16, window="kaiser"), "hann"),
        (lambda: doppler_leakage(16, window=torch.zeros(16)), "all zero"),
        (lambda: doppler_spread(16, 0), "threshold=0"),
        (lambda: pulse_span(1.5, 0.01), "rolloff=1.5"),
        (lambda: pulse_span(0, 1e-9), "threshold=1e-09 needs"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
