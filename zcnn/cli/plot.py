"""zcnn plot: one figure from any set of runs, and the SNR that each curve needs."""

import argparse
from pathlib import Path
from typing import Any

from zcnn.cli.errors import suggestion
from zcnn.evaluation.curves import required_snr
from zcnn.evaluation.merge import read_results
from zcnn.evaluation.plot import ERROR_RATES, METRICS, figure_files, plot_results
from zcnn.evaluation.table import align


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("zcnn plot", description="Draw runs and sweeps as PNG and PDF.")
    parser.add_argument("paths", nargs="+", metavar="DIR", help="the folder of a run or a sweep, or a results.csv")
    parser.add_argument(
        "-o", "--out", type=Path, help="the figure's path (default: plot.png and .pdf in the first DIR)"
    )
    parser.add_argument("--metric", default="ber", choices=METRICS)
    parser.add_argument("--ebno", action="store_true", help="use Eb/N0 in place of Es/N0")
    parser.add_argument("--target", "--ber", type=float, default=1e-3, help="the error rate to reach (default: 1e-3)")
    parser.add_argument("--reference", help="the curve that gains are measured from (default: the first)")
    parser.add_argument("--only", action="append", default=[], metavar="COLUMN=A,B", help="keep these rows")
    parser.add_argument("--title")
    return parser


def _filtered(rows: list[dict[str, Any]], condition: str) -> list[dict[str, Any]]:
    column, _, wanted = condition.partition("=")
    if not any(column in row for row in rows):
        raise ValueError(f"--only {condition} names no column; {suggestion(column, rows[0])}")
    if not (kept := [row for row in rows if str(row.get(column)) in [wanted, *wanted.split(",")]]):
        raise ValueError(f"--only {condition} keeps no row; {suggestion(wanted, {str(r.get(column)) for r in rows})}")
    return kept


def _gain_table(rows: list[dict[str, Any]], target: float, metric: str, x: str, reference: str | None) -> str:
    rate = "bler" if metric == "fer" else metric
    needed, low, high = (required_snr(rows, target, metric=rate + end, x=x) for end in ("", "_low", "_high"))
    if reference is not None and reference not in needed:
        raise ValueError(f"--reference {reference} is not a curve; use one of: {' | '.join(needed)}")
    reference = reference or next((name for name in needed if needed[name] is not None), next(iter(needed)))
    lines = [["curve", f"{x} for {metric} {target:g}", "95% interval", f"gain over {reference} (dB)"]]
    for name, snr in needed.items():
        ends = ["?" if end.get(name) is None else f"{end[name]:.2f}" for end in (low, high)]
        if snr is None:
            lines.append([name, "not crossed", "-", "-"])
        else:
            base = needed[reference]
            lines.append([name, f"{snr:.2f}", " to ".join(ends), "-" if base is None else f"{base - snr:+.2f}"])
    return align(lines)


def main(argv: list[str]) -> None:
    args = _parser().parse_intermixed_args(argv)
    rows, x = read_results(*args.paths), "ebno_db" if args.ebno else "snr_db"
    for condition in args.only:
        rows = _filtered(rows, condition)
    if args.metric in ERROR_RATES:
        print(_gain_table(rows, args.target, args.metric, x, args.reference))
    first = Path(args.paths[0])
    out = args.out or (first if first.is_dir() else first.parent) / "plot"
    plot_results(rows, out, metric=args.metric, x=x, title=args.title)
    print("wrote", *figure_files(out))
