import math

import pytest

import zcnn
from zcnn.evaluation.curves import split_curves


def curve(rates, **columns):
    """Return rows at 0, 10, 20, … dB. A rate of 0 has no errors, and None was not run."""
    return [
        {"detector": "lmmse", "snr_db": 10.0 * index, "ber": ber, **columns}
        | ({} if ber is None else {"ber_low": ber / 2, "ber_high": 2 * ber or 1e-3})
        for index, ber in enumerate(rates)
    ]


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ([1e-1, 1e-2, 1e-4], 15),
        ([1e-2, 1e-3], 10),
        ([1e-3, 1e-4], 0),
        ([1e-2, 1e-4, 1e-2, 1e-4], 25),
        ([1e-1, 1e-2], None),
        ([1e-4, 1e-5], None),
        ([1e-2, 0, None], None),
    ],
)
def test_required_snr_interpolates_and_never_extrapolates(rates, expected):
    assert zcnn.required_snr(curve(rates), 1e-3) == {"lmmse": pytest.approx(expected)}


def test_curves_are_named_by_what_sets_them_apart():
    rows = [
        *curve([0.1], waveform="zc", n=64, speed=0),
        *curve([0.1], waveform="zc", n=64, speed=500),
        *curve([0.1], waveform="otfs", n=64, speed=0),
        *curve([0.1], waveform="ofdm", n=64, speed=0, label="mine"),
    ]
    assert list(split_curves(rows, "ber", "snr_db")) == ["zc, speed=0", "zc, speed=500", "otfs", "mine"]


def test_bounds_clean_points_and_labels_are_drawn_as_what_they_are(tmp_path):
    label = r"_$\nonsense$ 50%"
    rows = curve([0.1, 0.01, 0, None], label=label) + curve([0.01, 0.001], detector="genie", is_bound=True)
    figure = zcnn.plot_results(rows, tmp_path / "new" / "v1.5", title=label)
    assert (tmp_path / "new" / "v1.5.png").read_bytes().startswith(b"\x89PNG")
    assert b"/Type3" not in (tmp_path / "new" / "v1.5.pdf").read_bytes()
    axes = figure.axes[0]
    legend = [text.get_text() for text in axes.get_legend().get_texts()]
    assert legend == [f"{label}, lmmse", "genie (bound)", "no errors: 95% bound"]
    assert axes.lines[0].get_ydata()[:2].tolist() == [0.1, 0.01]
    assert math.isnan(axes.lines[0].get_ydata()[2])
    assert [line.get_xydata().tolist() for line in axes.lines if line.get_marker() == "v"] == [[[20, 1e-3]], []]
    assert [line.get_color() for line in axes.lines if line.get_linestyle() == "--"] == ["black"]


def test_bad_requests():
    with pytest.raises(ValueError, match="nothing to draw"):
        zcnn.plot_results(curve([None]))
    with pytest.raises(ValueError, match="metric='evm'"):
        zcnn.plot_results(curve([0.1]), metric="evm")
    with pytest.raises(ValueError, match="no row holds 'mutual_information'"):
        zcnn.plot_results(curve([0.1]), metric="mutual_information")
    with pytest.raises(ValueError, match="between 0 and 1"):
        zcnn.required_snr(curve([0.1]), 4)
