import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import zcnn
from zcnn.evaluation.intervals import rate_interval


def interval(values, ceiling=1.0):
    values = np.asarray(values, float)
    return rate_interval(len(values), np.count_nonzero(values), values.sum(), values @ values, values.max(), ceiling)


def flat_rayleigh_qpsk(snr_db):
    per_bit = 10 ** (snr_db / 10) / 2
    return (1 - math.sqrt(per_bit / (1 + per_bit))) / 2


@pytest.mark.parametrize(("failed", "units"), [(1, 1), (1, 10), (7, 50), (200, 100_000), (30, 30)])
def test_zeros_and_ones_give_clopper_pearson(failed, units):
    exact = stats.binomtest(failed, units).proportion_ci(method="exact")
    assert rate_interval(units, failed, failed, failed, 1) == pytest.approx((exact.low, exact.high), rel=1e-6)


def test_no_errors_give_a_bound_that_holds_even_if_whole_frames_fail():
    low, high = interval([0] * 1000)
    assert low == 0
    assert stats.binom.pmf(0, 1000, high) == pytest.approx(0.05)


@given(st.lists(st.integers(0, 64), min_size=1, max_size=40), st.sampled_from([1.0, 10.0]))
def test_an_interval_holds_its_estimate(errors, ceiling):
    values = np.array(errors) / 64 * ceiling
    low, high = interval(values, ceiling)
    assert 0 <= low <= min(values.mean(), 1) + 1e-12 <= high + 2e-12 <= 1 + 2e-12


@pytest.mark.parametrize("errors", [3, 30, 200])
def test_coverage_with_heavy_tails(errors):
    """At 25 dB, 3% of flat-fading frames hold all the errors: from one to half their bits."""
    rng, covered = np.random.default_rng(0), 0
    for _ in range(500):
        fade = rng.exponential(size=35 * errors)
        low, high = interval(rng.binomial(512, special.erfc(np.sqrt(fade * 10**2.5 / 2)) / 2) / 512)
        covered += low <= flat_rayleigh_qpsk(25) <= high
    assert 0.92 <= covered / 500 <= (0.98 if errors > 3 else 1)


def test_evaluate_covers_the_true_ber_under_fading_where_a_binomial_interval_does_not():
    link = zcnn.Transceiver(zcnn.OFDM(32), zcnn.Constellation.qam(4))
    channel, detectors, truth = zcnn.RayleighChannel([0]), {"genie": zcnn.GenieBound(link)}, flat_rayleigh_qpsk(15)
    rows = [zcnn.evaluate(link, channel, detectors, 15, seed=seed, progress=False)[0] for seed in range(200)]
    assert {row["stopped_by"] for row in rows} == {"frame_errors"}
    assert 0.91 <= np.mean([row["ber_low"] <= truth <= row["ber_high"] for row in rows]) <= 0.985
    assert np.mean([abs(row["ber"] - truth) <= 1.96 * math.sqrt(truth / row["bits"]) for row in rows]) < 0.7
