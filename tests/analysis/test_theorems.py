"""The paper's theorems on Zadoff-Chu sequences, for any length and root."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import zcnn


@st.composite
def sizes_and_roots(draw):
    n = draw(st.integers(2, 97))
    return n, draw(st.sampled_from([root for root in range(1, n) if math.gcd(root, n) == 1]))


def sequence(n, root):
    return zcnn.zc_sequence(n, root, dtype=torch.complex128).numpy()


def matrix(waveform):
    return waveform.demodulate(torch.eye(waveform.n, dtype=torch.complex128)).numpy().T


def tone(n, bins):
    return np.exp(2j * np.pi * bins * np.arange(n) / n)


def is_cazac(a):
    sidelobes = [np.vdot(a, np.roll(a, lag)) for lag in range(1, len(a))]
    return np.allclose(abs(a), 1) and np.allclose(sidelobes, 0)


def ambiguity(a):
    """Entry [delay, bins] is 1 exactly where that delay equals that frequency shift, up to a phase."""
    return abs(np.fft.fft([np.roll(a, lag) * a.conj() for lag in range(len(a))])) / len(a)


def bjorck(p):
    legendre = np.array([0] + [1 if pow(k, (p - 1) // 2, p) == 1 else -1 for k in range(1, p)])
    if p % 4 == 1:
        return np.exp(1j * np.arccos(1 / (1 + math.sqrt(p))) * legendre)
    return np.exp(1j * np.arccos((1 - p) / (1 + p)) * (legendre == -1))


@given(sizes_and_roots())
def test_constant_amplitude_and_zero_autocorrelation(size_and_root):
    assert is_cazac(sequence(*size_and_root))


@given(sizes_and_roots(), st.integers(-9, 9))
def test_a_frequency_shift_is_a_delay_of_p_for_each_bin(size_and_root, bins):
    n, root = size_and_root
    z, delay = sequence(n, root), pow(root, -1, n) * bins
    phase = np.exp(1j * np.pi * root * delay * (delay - n % 2) / n)
    np.testing.assert_allclose(z * tone(n, bins), phase * np.roll(z, delay), atol=1e-9)


@given(sizes_and_roots(), st.integers(-9, 9))
def test_a_delay_is_a_frequency_shift_of_r_for_each_sample(size_and_root, delay):
    n, root = size_and_root
    z, phase = sequence(n, root), np.exp(-1j * np.pi * root * delay * (delay - n % 2) / n)
    np.testing.assert_allclose(np.roll(z, delay), phase * z * tone(n, root * delay), atol=1e-9)


@given(st.integers(2, 97))
def test_ocdm_is_root_one_up_to_a_phase(n):
    ratio = matrix(zcnn.OCDM(n)) / matrix(zcnn.ZC(n, 1))
    np.testing.assert_allclose(ratio, np.exp(0.25j * np.pi * (n % 2 / n - 1)), atol=1e-9)


@given(sizes_and_roots())
def test_zc_is_afdm_up_to_a_permutation_and_phases(size_and_root):
    n, root = size_and_root
    rate = root + n * (n * root % 2)
    afdm = zcnn.AFDM(n, -rate / (2 * n))
    change = abs(matrix(zcnn.ZC(n, root)) @ matrix(afdm).conj().T)
    np.testing.assert_allclose(change, change.round(), atol=1e-9)
    assert sorted(change.argmax(1)) == list(range(n))
    assert (np.diff(change.argmax(1)) % n == root).all()
    phase = afdm.prefix_phase(1)
    assert phase is None or np.allclose(phase, 1)


@pytest.mark.parametrize("p", [7, 11, 13, 17, 29, 31])
def test_bjorck_sequences_are_cazac_and_have_no_duality(p):
    assert is_cazac(bjorck(p))
    assert ambiguity(bjorck(p))[1:].max() < 0.75
    np.testing.assert_allclose(ambiguity(sequence(p, 2)).max(1), 1)


def test_of_all_sequences_of_fifth_roots_only_shifted_zc_have_the_duality():
    n = 5
    every = np.exp(2j * np.pi * np.array([(0, *rest) for rest in itertools.product(range(n), repeat=n - 1)]) / n)
    dual = [a for a in every if ambiguity(a)[1:, 1].max() > 1 - 1e-9]
    family = [sequence(n, root) * tone(n, bins) for root in range(1, n) for bins in range(n)]
    assert len(dual) == len(family)
    assert all(any(np.allclose(a, z) for z in family) for a in dual)
