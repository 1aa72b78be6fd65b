import math
import re

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import zcnn
from tests.dense import effective_channel
from zcnn.analysis import CellChannel, RootTracker, best_root, equivalent_channel, grid_cells, root_table

some_cells = st.lists(st.tuples(st.integers(0, 5), st.integers(-3, 3)), min_size=1, max_size=12)
DIAGONAL = [(0, 1), (1, 0), (2, -1), (2, 0)]


def zc_link(n, root, prefix, **options):
    return zcnn.Transceiver(zcnn.ZC(n, root), zcnn.Constellation.bpsk(), prefix, dtype=torch.complex128, **options)


def span(offsets, n):
    return min(max((other - first) % n for other in offsets) for first in offsets)


@given(st.integers(6, 40), some_cells)
def test_table_equals_a_search_on_the_dense_channel(n, cells):
    paths = CellChannel(cells).sample(1, torch.Generator().manual_seed(0), dtype=torch.complex128)
    table = root_table(n, cells, order=4)
    units = [value for value in range(1, n) if math.gcd(value, n) == 1]
    assert [row.root for row in table] == units
    for row in table:
        taps = (-effective_channel(zc_link(n, row.root, 5), paths)[0, 0].abs().gt(1e-9).nonzero()[:, 0]).tolist()
        parts = math.gcd(n, *(tap - taps[0] for tap in taps))
        assert row.root * row.slope % n == 1
        assert row.separated == len(taps)
        assert (row.time_span, row.frequency_span) == (span(taps, n), span([row.root * tap for tap in taps], n))
        assert row.memory == min(span([factor * tap for tap in taps], n) for factor in units) // parts
        assert row.states == 4**row.memory
        rivals = {(other.separated, other.memory) for other in table} - {(row.separated, row.memory)}
        assert row.best != any(apart >= row.separated and memory <= row.memory for apart, memory in rivals)


@given(st.integers(2, 300), st.integers(0, 6), st.integers(0, 4), st.sampled_from(["time", "frequency"]))
def test_the_rule_separates_every_cell_or_names_the_smallest_n(n, max_delay, max_doppler, mode):
    def attempt(size):
        try:
            return zcnn.design_root(size, max_delay, max_doppler, mode)
        except ValueError as error:
            return str(error)

    root = attempt(n)
    if isinstance(root, str):
        n = int(re.search(r"smallest n that fits is (\d+)", root)[1])
        assert all(isinstance(attempt(size), str) for size in range(2, n))
        root = attempt(n)
    cells = grid_cells(max_delay, max_doppler)
    assert len({(root * delay + doppler) % n for delay, doppler in cells}) == len(cells)


def test_the_search_finds_a_root_where_the_rule_fails():
    with pytest.raises(ValueError, match="smallest n that fits is 251"):
        zcnn.design_root(256, 9, 12)
    table = {row.root: row for row in root_table(256, grid_cells(9, 12))}
    assert table[25].separated == best_root(256, grid_cells(9, 12)).separated == 250


@pytest.mark.parametrize("n", [16, 21, 23])
@pytest.mark.parametrize("mode", ["time", "frequency"])
def test_equivalent_channel_is_the_dense_one(n, mode, generator):
    root = zcnn.design_root(n, 2, 1, mode)
    link = zc_link(n, root, 2, rotation=0.3)
    paths = zcnn.RayleighChannel([0, 1, 2], 1.0, fractional=False).sample(6, generator, dtype=torch.complex128)
    x = torch.randn(6, n, dtype=torch.complex128, generator=generator)
    index, offset, value, leakage = equivalent_channel(link, paths, mode)
    convolved = (value * x[torch.arange(6)[:, None, None], index[(torch.arange(n) - offset[..., None]) % n]]).sum(1)
    torch.testing.assert_close(convolved, (effective_channel(link, paths) @ x[..., None])[:, index, 0])
    delay, doppler = paths.delay, paths.doppler.long()
    expected = root * delay + doppler if mode == "frequency" else delay + pow(root, -1, n) * doppler
    assert not ((offset - expected) % n).any()
    assert not leakage.any()


def test_a_model_stands_for_every_cell_that_it_can_draw(generator):
    channel = zcnn.RayleighChannel([0, 3, 3], 1.4, fractional=False)
    paths = channel.sample(200, generator)
    seen = torch.stack([paths.delay, paths.doppler], -1).flatten(0, 1)
    assert root_table(32, channel) == root_table(32, seen)
    assert root_table(32, CellChannel(DIAGONAL)) == root_table(32, DIAGONAL)


def test_spread_widens_the_trellis_and_separates_nothing():
    widened = [(delay, doppler + step) for delay, doppler in DIAGONAL for step in (-1, 0, 1)]
    tables = root_table(64, DIAGONAL, spread=1), root_table(64, widened), root_table(64, DIAGONAL)
    for row, wide, narrow in zip(*tables, strict=True):
        assert (row.memory, row.separated) == (wide.memory, narrow.separated)


@given(some_cells, st.integers(0, 12))
def test_best_root_has_the_most_paths_within_the_budget(cells, memory):
    allowed = [(row.separated, -row.memory) for row in root_table(48, cells) if row.memory <= memory]
    if not allowed:
        with pytest.raises(ValueError, match=r"no root fits.*ReducedBCJR"):
            best_root(48, cells, max_states=2**memory)
        return
    choice = best_root(48, cells, max_states=2**memory)
    assert (choice.separated, -choice.memory) == max(allowed)


def test_tracker_changes_root_only_for_a_gain_or_the_budget():
    tracker = RootTracker(64, max_states=8)
    assert tracker.update([(0, 0), (0, 1), (1, 1)]).root == 1
    second = tracker.update([(0, 1), (1, 0), (2, -1)])
    assert (second.separated, tracker.changes) == (3, 1)
    assert tracker.update([(0, 0), (1, 0), (2, 0)]).root == second.root != 1
    with pytest.raises(ValueError, match="no root fits"):
        tracker.update(grid_cells(5, 2))
    assert (tracker.root, tracker.changes) == (second.root, 1)
    third = tracker.update([(0, 0), (1, 0), (9, 1)])
    assert (third.separated, tracker.changes) == (3, 2)
    assert third.states <= 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: root_table(65536, grid_cells(9, 5)), "past the limit"),
        (lambda: root_table(16, [0, 1]), "pairs"),
        (lambda: root_table(16, []), "number of cells"),
        (lambda: root_table(16, [(0.5, 1)]), "delay=0.5"),
        (lambda: root_table(16, [(0, math.nan)]), "doppler=nan"),
        (lambda: grid_cells(4000, 4000), "cells, past the limit"),
        (lambda: best_root(16, DIAGONAL, max_states=0), "max_states=0"),
        (lambda: CellChannel(DIAGONAL, powers=[1, 2]), "does not fit 4"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
