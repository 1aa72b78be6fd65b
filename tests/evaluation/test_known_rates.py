"""Error rates beside closed forms, and beside the values of an independent prototype."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import zcnn
from zcnn.cli.build import build_detectors, build_scheme, compose_config
from zcnn.evaluation.importance import MAX_WEIGHT, biased_paths


def combining(snr_per_bit, branches):
    """The BER of an antipodal bit after maximum-ratio combining of equal Rayleigh branches."""
    mu = math.sqrt(snr_per_bit / (branches + snr_per_bit))
    series = sum(math.comb(branches - 1 + k, k) * ((1 + mu) / 2) ** k for k in range(branches))
    return ((1 - mu) / 2) ** branches * series


def assert_agrees(row, expected, slack=0.0):
    """Allow one and a half half-widths, which is about three standard deviations."""
    low, high = (row["ber"] + 1.5 * (row[end] - row["ber"]) for end in ("ber_low", "ber_high"))
    assert low * (1 - slack) <= expected <= high * (1 + slack), row
    assert row["ber_high"] < 2 * row["ber_low"]


@pytest.mark.parametrize("waveform", [zcnn.ZC(64, 43), zcnn.OTFS(8, 8), zcnn.OFDM(64)], ids=str)
def test_qpsk_by_ebno(waveform):
    link = zcnn.Transceiver(waveform, zcnn.Constellation.qam(4))
    detectors = {"lmmse": zcnn.LMMSE(link), "genie": zcnn.GenieBound(link)}
    for row in zcnn.evaluate(link, zcnn.AWGNChannel(), detectors, ebno_db=4, progress=False):
        assert row["snr_db"] == pytest.approx(4 + 10 * math.log10(2), abs=1e-5)
        assert_agrees(row, special.erfc(math.sqrt(10**0.4)) / 2)
    for row in zcnn.evaluate(link, zcnn.RayleighChannel([0]), detectors, ebno_db=10, progress=False):
        assert_agrees(row, combining(10, 1))


def test_16qam_in_awgn():
    link = zcnn.Transceiver(zcnn.OCDM(64), zcnn.Constellation.qam(16))
    (row,) = zcnn.evaluate(link, zcnn.AWGNChannel(), {"lmmse": zcnn.LMMSE(link)}, 12, progress=False)
    tail = stats.norm.sf(np.array([1, 3, 5]) * math.sqrt(10**1.2 / 5))
    assert_agrees(row, tail @ [3, 2, -1] / 4)


@pytest.mark.parametrize(
    ("experiment", "snr_db", "expected"),
    [
        ("trellis", 6, {"lmmse": 3.13e-2, "vamp": 1.92e-2, "bcjr": 1.86e-2, "genie": combining(10**0.6, 3)}),
        ("qpsk", 10, {"lmmse": 2.9e-2, "vamp": 1.53e-2, "genie": combining(10 / 2, 3)}),
        ("qam16", 18, {"lmmse": 3.0e-2, "vamp": 1.22e-2, "genie": 4.52e-3}),
        ("qam16_short", 22, {"lmmse": 1.3e-2, "vamp": 2.85e-3, "genie": 5.04e-4}),
    ],
)
def test_scenarios(experiment, snr_db, expected):
    cfg = compose_config("eval", [f"experiment={experiment}", f"detector=[{','.join(expected)}]"])
    source = build_scheme(cfg).source
    detectors = build_detectors(cfg, source.link)
    for row in zcnn.evaluate(source.link, source.channel, detectors, snr_db, frame_errors=600, progress=False):
        assert_agrees(row, expected[row["detector"]], slack=0.05)


def test_importance_sampling_finds_one_error_in_a_million_bits_from_few_frames(run, link):
    (row,) = run(25, {"genie": zcnn.GenieBound(link)}, frame_errors=None, max_frames=16_384, importance_sampling=True)
    assert_agrees(row, combining(10**2.5 / 2, 3))
    assert row["bits"] * row["ber"] < 3  # the bit errors that plain sampling would have seen


def test_importance_sampling_agrees_with_plain_sampling(run):
    (plain,) = run(16, frame_errors=None, max_frames=40_000, mutual_information=True)
    (biased,) = run(16, frame_errors=None, max_frames=6000, mutual_information=True, importance_sampling=True)
    for rate in ("ber", "bler"):
        assert biased[f"{rate}_low"] < plain[f"{rate}_high"]
        assert plain[f"{rate}_low"] < biased[f"{rate}_high"]
    assert 1 - biased["mutual_information"] == pytest.approx(1 - plain["mutual_information"], rel=0.1)
    assert biased["frame_errors"] / biased["frames"] > 2 * biased["fer"]


def test_importance_weights_are_bounded_and_restore_the_channel(link, channel, generator):
    scheme = zcnn.Scheme(zcnn.FrameSource(link, channel), zcnn.ConvolutionalCode(frames=2))
    paths, weight = biased_paths(scheme, 3000, 1e-2, generator)
    power = paths.gain.abs().square().sum(1).view(3000, 2).mean(1)
    assert weight.max() <= MAX_WEIGHT
    assert power.mean() < 0.8
    assert [weight.mean(), (weight * power).mean()] == pytest.approx([1, 1], abs=0.1)


def test_mutual_information_of_bpsk_in_awgn():
    link = zcnn.Transceiver(zcnn.OFDM(64), zcnn.Constellation.bpsk())
    (row,) = zcnn.evaluate(
        link, zcnn.AWGNChannel(), {"a": zcnn.LMMSE(link)}, 0, mutual_information=True, progress=False
    )
    loss = integrate.quad(lambda llr: stats.norm.pdf(llr, 4, 8**0.5) * np.logaddexp2(0, -llr / math.log(2)), -40, 50)[0]
    assert row["mutual_information"] == pytest.approx(1 - loss, abs=0.006)


@pytest.mark.parametrize("waveform", [zcnn.ZC(15, 2), zcnn.AFDM(15, 0.11), zcnn.OTFS(5, 3), zcnn.OFDM(15)], ids=str)
def test_the_genie_equals_a_search_over_one_symbol_at_a_time(waveform, channel, generator):
    link = zcnn.Transceiver(waveform, zcnn.Constellation.psk(8), prefix=2, dtype=torch.complex128)
    frames = zcnn.FrameSource(link, channel).draw(3, 0.3, generator)
    prior = torch.randn(3, 15, 3, generator=generator, dtype=torch.float64)
    x, labels = link.constellation.map(frames.bits, link.dtype), link.constellation.labels
    llr = zcnn.GenieBound(link)(frames, prior.flatten(1)).view(3, 15, 3)
    for m in range(15):
        trials = x.repeat(8, 1, 1)
        trials[:, :, m] = link.constellation.points[:, None]
        heard = torch.stack([link.receive(zcnn.propagate(link.transmit_symbols(t), frames.paths, 15)) for t in trials])
        metric = -(frames.y - heard).abs().square().sum(2) / 0.3 + labels.double() @ prior[:, m].T
        for bit, ones in enumerate(labels.T.bool()):
            torch.testing.assert_close(llr[:, m, bit], metric[ones].logsumexp(0) - metric[~ones].logsumexp(0))


def test_the_genie_is_not_misled_by_an_estimated_channel(channel):
    csi = zcnn.PilotCSI(pilot_snr_db=20)
    waveform = zcnn.ZC(256, 171)
    link = zcnn.Transceiver(waveform, zcnn.Constellation.qam(4), 2, csi.make_pilots(waveform, 2, 1.0, True))
    (row,) = zcnn.evaluate(link, channel, {"genie": zcnn.GenieBound(link)}, 6, csi=csi, progress=False)
    assert_agrees(row, combining(10**0.6 / 2, 3))
    energy = link.data_symbols * 10**0.6 + 100
    assert row["ebno_db"] == pytest.approx(10 * math.log10(energy / link.bits_per_frame), abs=1e-4)
    assert row["throughput"] == pytest.approx((1 - row["bler"]) * link.bits_per_frame / 258)
