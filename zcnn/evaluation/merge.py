"""One table from many runs, in which no frame counts twice."""

import bisect
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from zcnn.evaluation.record import COUNTS_FILE, RESULTS_FILE, Point, Record
from zcnn.evaluation.table import Row, read_csv
from zcnn.evaluation.tally import Tally

# Settings that choose frames, budgets or resources, and so never tell two curves apart.
_NOT_OF_A_CURVE = ("shard", "stop", "resume", "threads", "batch_size", "progress", "mutual_information")


class _Part(NamedTuple):
    record: Record
    point: Point


def _disjoint(parts: list[_Part]) -> list[_Part]:
    """Return the parts of one seed that cover the most blocks without overlap; sums cannot be split."""
    parts = sorted(parts, key=lambda part: part.point.stop)
    stops = [part.point.stop for part in parts]
    best: list[tuple[int, list[_Part]]] = [(0, [])]
    for index, part in enumerate(parts):
        covered, chosen = best[bisect.bisect_right(stops, part.point.start, hi=index)]
        with_part = (covered + part.point.stop - part.point.start, [*chosen, part])
        best.append(max(best[-1], with_part, key=lambda option: option[0]))
    return best[-1][1]


def _pooled_row(parts: list[_Part], detector: str) -> Row:
    by_seed = defaultdict(list)
    for part in parts:
        by_seed[part.record.seed, part.record.stream].append(part)
    used = [part for same_frames in by_seed.values() for part in _disjoint(same_frames)] or parts[:1]
    reasons = [part.point.stopped_by for part in used]
    tally = sum((part.point.tallies[detector] for part in used), Tally())
    if len(by_seed) > 1:
        tally = replace(tally, failures=())  # a frame's number means nothing without its seed
    record = replace(used[0].record, mutual_information=all(part.record.mutual_information for part in used))
    reason = "interrupted" if "interrupted" in reasons else reasons[0]
    return record.row(replace(used[0].point, tallies={detector: tally}, stopped_by=reason), detector)


def merge(records: Sequence[Record], keys: Sequence[str] | None = None) -> list[Row]:
    """Return the rows of many runs, with shards added up.

    Args:
        records: the runs.
        keys: the overrides that a sweep varied. Each gets a column and keeps its rows apart. Without them, all runs
            of a curve are pooled, seeds too, and the overrides in which curves differ get the columns.
    """
    pool = keys is None
    if keys is None:
        given = dict.fromkeys(key for record in records for key in record.overrides)
        varied = [key for key in given if len({repr(record.overrides.get(key)) for record in records}) > 1]
        keys = [key for key in varied if key.split(".")[0] not in _NOT_OF_A_CURVE]
    keys = [key for key in keys if key != "shard.index"]
    curves: dict[Any, dict[float, list[_Part]]] = defaultdict(lambda: defaultdict(list))
    for record in records:
        apart = () if pool else tuple(repr(record.overrides.get(key)) for key in keys)
        for detector in record.detectors:
            for snr, point in record.points.items():
                curves[detector, record.fingerprint(detector), record.names["label"], apart][snr].append(
                    _Part(record, point)
                )
    rows = []
    for (detector, *_), points in curves.items():
        runs = [part.record for parts in points.values() for part in parts]
        settings = {key: runs[0].overrides.get(key) for key in keys}
        seed = {"seed": None} if len({run.seed for run in runs}) > 1 else {}
        rows += [settings | _pooled_row(points[snr], detector) | seed for snr in sorted(points)]
    return rows


def find_runs(folder: Path) -> list[Path]:
    """Return the folders of the runs at any depth, with job 2 before job 10."""
    return sorted((file.parent for file in folder.rglob(COUNTS_FILE)), key=lambda run: (len(str(run)), run))


def read_results(*paths: str | os.PathLike[str]) -> list[Row]:
    """Return the rows of runs and sweeps, given their folders, or of CSV files.

    Folders are searched at any depth. Runs of the same scenario, detector and label are pooled: shards and seeds
    add up, and frames that two runs share count once. The rows of a CSV file come as they are.
    """
    folders: dict[Path, None] = {}
    tables: dict[Path, None] = {}
    for path in map(Path, paths):
        if path.is_file() and path.name != COUNTS_FILE:
            tables[path.resolve()] = None
        elif found := [path.parent] if path.is_file() else find_runs(path):
            folders |= dict.fromkeys(run.resolve() for run in found)
        elif (path / RESULTS_FILE).is_file():
            tables[(path / RESULTS_FILE).resolve()] = None
        else:
            raise ValueError(f"{path} holds no results; give the folder of an evaluation or a sweep, or a results.csv")
    return merge([Record.load(folder) for folder in folders]) + [row for table in tables for row in read_csv(table)]
