import math

import numpy as np
import pytest
import torch

import zcnn
from zcnn.evaluation.snr import ebno_at, parse_snr, snr_at


class Spy(zcnn.LMMSE):
    def __init__(self, link):
        super().__init__(link, "mean")
        self.seen = []

    def detect(self, y, paths, noise_var, prior):
        assert not self.training
        assert not torch.is_grad_enabled()
        self.seen.append((y, paths.gain))
        return super().detect(y, paths, noise_var, prior)


def test_counts_depend_on_the_seed_and_the_stream_and_not_on_how_the_run_is_arranged(run, link):
    (alone,) = run(frame_errors=None)
    others = {"genie": zcnn.GenieBound(link), "lmmse": zcnn.LMMSE(link, "mean")}
    assert run([12, 5, 10], others, frame_errors=None, batch_size=300)[3] == alone
    for change in ({"seed": 1}, {"stream": "tuning"}):
        assert run(frame_errors=None, **change)[0]["bit_errors"] != alone["bit_errors"]


def test_detectors_share_their_frames_and_nothing_global_changes(run, link):
    first, second = Spy(link), Spy(link)
    state = torch.get_rng_state()
    run(10, {"a": first, "b": second}, frame_errors=None, max_frames=2500, batch_size=1000)
    assert [len(y) for y, _ in first.seen] == [1000, 1000, 48, 452]
    assert all(torch.equal(a[0], b[0]) for a, b in zip(first.seen, second.seen, strict=True))
    assert len(torch.cat([y[:, 0].real for y, _ in first.seen]).unique()) > 2490
    assert first.training
    assert torch.equal(state, torch.get_rng_state())


def test_waveforms_and_constellations_meet_the_same_channels(channel):
    links = [
        zcnn.Transceiver(waveform, zcnn.Constellation.qam(order), 2)
        for waveform, order in ((zcnn.ZC(64, 43), 4), (zcnn.OFDM(64), 16))
    ]
    first, second = (zcnn.replay_frame(link, channel, 10, 5000).paths for link in links)
    assert torch.equal(first.gain, second.gain)


def test_a_point_runs_until_its_best_detector_has_enough_errors(run, link):
    lmmse, genie = run(
        16, {"lmmse": zcnn.LMMSE(link), "genie": zcnn.GenieBound(link)}, frame_errors=100, max_frames=1e5
    )
    assert lmmse["frames"] == genie["frames"] < 100_000
    assert lmmse["frame_errors"] > genie["frame_errors"] >= 100
    assert (lmmse["stopped_by"], lmmse["is_bound"], genie["is_bound"]) == ("frame_errors", False, True)
    assert run(16, {"genie": zcnn.GenieBound(link)}, max_frames=genie["frames"] - 2048)[0]["frame_errors"] < 100
    assert lmmse["ber"] == lmmse["bit_errors"] / lmmse["bits"]
    assert lmmse["fer"] == lmmse["bler"] == lmmse["frame_errors"] / lmmse["frames"]


def test_a_point_without_errors_is_told_from_one_that_was_skipped(run):
    noisy, clean, skipped = run([70, 60, 0], max_frames=100, skip_higher_snr=True)
    assert noisy["ber"] > 0.1
    assert (clean["frames"], clean["ber"], clean["ber_low"], clean["stopped_by"]) == (100, 0, 0, "max_frames")
    assert clean["ber_high"] == pytest.approx(0.03, rel=0.02)
    assert (skipped["frames"], skipped["ber"], skipped["ber_high"], skipped["stopped_by"]) == (0, None, None, "skipped")


@pytest.mark.parametrize("importance_sampling", [False, True])
def test_failed_frames_replay(run, link, channel, importance_sampling):
    options = {"seed": 3, "importance_sampling": importance_sampling}
    (row,) = run(12, max_frames=4200, shard=(209, 210), **options)
    errors = {}
    for index in map(int, row["failed_frames"].split(";")[:2]):
        frame = zcnn.replay_frame(link, channel, 12, index, **options)
        errors[index] = ((zcnn.LMMSE(link, "mean")(frame.y, frame.paths, frame.noise_var) > 0) != frame.bits).sum()
    assert len(errors) == 2
    assert all(4180 <= index < 4200 and count > 0 for index, count in errors.items())


def test_a_codeword_is_the_unit_of_a_coded_run(run, link, channel):
    code, harq = zcnn.ConvolutionalCode(frames=2), zcnn.Harq(transmissions=2, new_channel=True)
    info_bits = 128 - 6
    (single,) = run(None, ebno_db=4, code=code, max_frames=600)
    assert single["snr_db"] == pytest.approx(4 + 10 * math.log10(info_bits / 128), abs=1e-5)
    assert (single["frames"], single["blocks"], single["bits"]) == (600, 300, 300 * info_bits)
    assert 0 < single["bler_low"] < single["bler"] == single["block_errors"] / 300 < single["bler_high"] < 1
    assert single["throughput"] == pytest.approx((1 - single["bler"]) * info_bits / (2 * 66))

    (repeated,) = run(None, ebno_db=4, code=code, harq=harq, max_frames=600)
    assert repeated["transmissions"] == pytest.approx(1 + single["bler"])
    assert repeated["bler"] < single["bler"] / 2
    assert repeated["throughput"] == pytest.approx((1 - repeated["bler"]) * info_bits / 132 / (1 + single["bler"]))
    assert len(zcnn.replay_frame(link, channel, single["snr_db"], 5, code=code)) == 2


def test_ebno_counts_the_pilots_both_ways(channel):
    csi, waveform = zcnn.PilotCSI(pilot_snr_db=35), zcnn.ZC(256, 171)
    link = zcnn.Transceiver(waveform, zcnn.Constellation.qam(4), 2, csi.make_pilots(waveform, 2, 1.0, True))
    scheme = zcnn.Scheme(zcnn.FrameSource(link, channel, csi))
    assert snr_at(scheme, ebno_at(scheme, 7.0)) == 7.0
    with pytest.raises(ValueError, match="the pilots alone take"):
        snr_at(scheme, 3.0)


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        (10, [10]),
        ("10 dB", [10]),
        ("[5, 0, 5]", [0, 5]),
        ("−5:5:7", [-5, 0, 5]),
        ("20:-10:0", [0, 10, 20]),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        (range(2), [0, 1]),
        (np.array([1.5]), [1.5]),
        (torch.tensor([0.1]), [0.1]),
    ],
)
def test_snrs_as_people_type_them(typed, values):
    assert parse_snr(typed) == values


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snr_db": 36330}, 'quote it: "10:5:30"'),
        ({"snr_db": "0:20:5:1"}, "start:step:stop"),
        ({"snr_db": "0:0:5"}, "start:step:stop"),
        ({"snr_db": "0:1e-9:5"}, "1000 steps"),
        ({"snr_db": []}, "holds 0 values"),
        ({"snr_db": math.nan}, "finite"),
        ({"snr_db": True}, "finite"),
        ({"snr_db": None}, "exactly one"),
        ({"ebno_db": 3}, "exactly one"),
        ({"max_frames": 0}, "max_frames=0"),
        ({"frame_errors": 1.5}, "frame_errors=1.5"),
        ({"batch_size": 0}, "batch_size=0"),
        ({"seed": -1}, "seed=-1"),
        ({"shard": (2, 2)}, "shard.index=2"),
        ({"resume": True}, "folder="),
        ({"detectors": {}}, "names no detector"),
        ({"detectors": {"a": zcnn.LMMSE}}, "not a built detector"),
    ],
)
def test_bad_arguments(run, options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_a_detector_that_cannot_serve_says_so_before_any_frame(run, link):
    class Picky(zcnn.LMMSE):
        def check_channel(self, channel):
            raise ValueError("too many states")

    spy = Spy(link)
    with pytest.raises(ValueError, match="detector picky cannot serve this scenario: too many states"):
        run(10, {"spy": spy, "picky": Picky(link)})
    with pytest.raises(ValueError, match="another waveform"):
        run(10, {"spy": spy, "other": zcnn.LMMSE(link.with_waveform(zcnn.ZC(64, 3)))})
    assert not spy.seen


def test_a_nan_is_an_error_and_not_a_decision(run, link):
    class Broken(zcnn.LMMSE):
        def detect(self, y, paths, noise_var, prior):
            return super().detect(y, paths, noise_var, prior).index_fill(0, torch.tensor([7]), math.nan)

    with pytest.raises(ValueError, match=r"detector broken failed at 10 dB: .* NaN in frame 7"):
        run(10, {"broken": Broken(link)})


def test_importance_sampling_needs_fading(link):
    with pytest.raises(ValueError, match="draws none"):
        zcnn.evaluate(link, zcnn.AWGNChannel(), {"a": zcnn.LMMSE(link)}, 3, importance_sampling=True)
