import itertools
import math

import pytest
import torch

import zcnn
from tests.dense import WAVEFORMS, effective_channel, make_link
from zcnn.analysis import CellChannel, grid_cells, overlap_probability, simulate_overlap


@pytest.mark.parametrize("name", WAVEFORMS)
def test_equals_counting_every_draw(name, generator):
    link, cells = make_link(name, 8, prefix=3), grid_cells(3, 1)
    taps = [int(effective_channel(link, CellChannel([cell]).sample(1))[0, 0].abs().argmax()) for cell in cells]
    for distinct, draws in ((False, itertools.product(taps, repeat=3)), (True, itertools.permutations(taps, 3))):
        shared = [len(set(draw)) < 3 for draw in draws]
        assert overlap_probability(link.waveform, 3, 3, 1, distinct) == pytest.approx(sum(shared) / len(shared))

    weights = torch.rand(4, 3, generator=generator, dtype=torch.float64)
    chance = (weights / weights.sum()).flatten().tolist()
    draws = [draw for draw in itertools.product(range(12), repeat=3) if len({taps[cell] for cell in draw}) < 3]
    expected = sum(math.prod(chance[cell] for cell in draw) for draw in draws)
    assert overlap_probability(link.waveform, 3, 3, 1, weights=weights) == pytest.approx(expected)


@pytest.mark.parametrize("root", [1, 57])
@pytest.mark.parametrize("distinct", [False, True])
@pytest.mark.parametrize("paths", [3, 11])
def test_exact_matches_simulated(root, distinct, paths, generator):
    arguments = zcnn.ZC(256, root), paths, 9, 5, distinct
    exact, found = overlap_probability(*arguments), simulate_overlap(*arguments, trials=5000, generator=generator)
    assert abs(found.probability - exact) < 4 * math.sqrt(exact * (1 - exact) / 5000)
    assert found.low < found.probability < found.high < found.low + 0.03


def test_certain_outcomes_are_exact():
    assert overlap_probability(zcnn.ZC(256, zcnn.design_root(256, 9, 5)), 110, 9, 5, distinct=True) == 0
    assert overlap_probability(zcnn.OCDM(256), 1, 9, 5) == 0
    assert overlap_probability(zcnn.OCDM(256), 21, 9, 5) == 1


def test_distinct_cells_with_weights_are_simulated_only(generator):
    # OFDM puts both delays of a Doppler on one tap, and the other Doppler bins are never drawn.
    arguments = zcnn.OFDM(8), 2, 1, 1, True, torch.tensor([[0, 3, 0], [0, 1, 0]])
    assert simulate_overlap(*arguments, trials=50, generator=generator).probability == 1
    with pytest.raises(ValueError, match="use simulate_overlap"):
        overlap_probability(*arguments)


def test_bad_input():
    with pytest.raises(ValueError, match=r"paths=10 .* from 1 to 9"):
        overlap_probability(zcnn.OCDM(16), 10, 2, 1, distinct=True)
    with pytest.raises(ValueError, match="trials"):
        simulate_overlap(zcnn.OCDM(16), 3, 2, 1, trials=10**12)
    with pytest.raises(ValueError, match="pass a Waveform"):
        overlap_probability(256, 3, 2, 1)
