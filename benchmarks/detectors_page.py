"""The tables and figures of docs/detectors.md, from the measurements of benchmarks/detectors.py."""

import itertools
import math
import re
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure

SCENARIOS = {"trellis": 10, "qpsk": 14, "qam16": 26, "qam16_short": 26}  # Es/N0, dB
REFERENCE = "vamp"  # also run on the frames of each detector that gets fewer
BOUND = "genie"

Record = dict[str, Any]
Results = dict[tuple[str, str], Record]  # by scenario and detector


def _records(results: Results, scenario: str, part: str) -> dict[str, Record]:
    return {name: record for (own, name), record in results.items() if own == scenario and part in record}


def _rate(value: float) -> str:
    return f"{value:.2e}".replace("e-0", "e-")


def _line(name: str, record: Record) -> str:
    errors, seconds, size = record["errors"], record.get("seconds"), record.get("bytes")
    cells = [
        f"`{name}`" + " (bound)" * (name == BOUND),
        _rate(errors["ber"]),
        f"{_rate(errors['ber_low'])} to {_rate(errors['ber_high'])}",
        f"{errors['frames']:,}" + (f" ({_rate(errors['reference'])})" if "reference" in errors else ""),
        f"{errors['mutual_information']:.4f}" if "mutual_information" in errors else "hard",
        "–" if seconds is None else f"{seconds * 1e6:,.{int(seconds < 1e-5)}f}",
        "–" if size is None else f"{size / 1e6:.0f}",
    ]
    return f"| {' | '.join(cells)} |"


def _table(results: Results, scenario: str) -> str:
    records = sorted(_records(results, scenario, "errors").items(), key=lambda item: -item[1]["errors"]["ber"])
    refused = ", ".join(f"`{name}`" for name in sorted(_records(results, scenario, "refused")))
    lines = [
        f"### `{scenario}` at {SCENARIOS[scenario]} dB\n",
        "| Detector | BER | 95% interval | Frames | Information | µs a frame | MB |",
        "| --- | --- | --- | --- | --- | --: | --: |",
        *itertools.starmap(_line, records),
    ]
    return "\n".join(lines) + (f"\n\nRefused before the run: {refused}." if refused else "")


def _verdict(results: Results) -> str:
    sweeps = {key: record["sweep"] for key, record in sorted(results.items()) if "sweep" in record}
    rises = [
        f"`{name}` on `{scenario}` from {low} to {high} dB"
        for (scenario, name), sweep in sweeps.items()
        for low, high in itertools.combinations(sweep, 2)
        if sweep[high]["ber"] > sweep[low]["ber_high"]
    ]
    if rises:
        return f"The BER rises beyond its interval for {'; '.join(rises)}."
    return f"On none of the {len(sweeps)} curves does a BER lie above the 95% interval of any lower SNR."


def _panels(results: Results, x_label: str, title: str) -> tuple[Figure, dict[str, Any], dict[str, dict[str, Any]]]:
    """Return a figure, its axes for each scenario, and the style of each detector."""
    figure = Figure(figsize=(11, 8), layout="constrained")
    axes = dict(zip(SCENARIOS, figure.subplots(2, 2).flat, strict=True))
    for scenario, ax in axes.items():
        ax.set(xlabel=x_label, ylabel="BER", yscale="log", title=title.format(scenario, SCENARIOS[scenario]))
        ax.grid(alpha=0.3)
    names = sorted({name for _, name in results})
    looks = zip(itertools.cycle(colormaps["tab10"].colors), itertools.cycle("osD^vPX"))
    return figure, axes, {name: {"color": c, "marker": m} for name, (c, m) in zip(names, looks, strict=False)}


def _save(figure: Figure, path: Path) -> None:
    entries = {
        label: handle for ax in figure.axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend([entries[name] for name in sorted(entries)], sorted(entries), loc="outside right upper")
    figure.savefig(path, dpi=100)


def _bars(rows: list[Record]) -> list[list[float]]:
    return [[row["ber"] - row["ber_low"] for row in rows], [row["ber_high"] - row["ber"] for row in rows]]


def _plot_time(results: Results, path: Path) -> None:
    figure, axes, styles = _panels(results, "µs a frame (hollow marks: fewer frames)", "{} at {} dB")
    for scenario, ax in axes.items():
        for name, record in _records(results, scenario, "errors").items():
            row = record["errors"]
            if name == BOUND and row["ber"]:
                ax.axhline(row["ber"], color="black", linestyle="--", linewidth=1, label=f"{name} (bound)")
            elif "seconds" in record and row["ber"]:
                style = styles[name] | ({"mfc": "white"} if "reference" in row else {})
                ax.errorbar([1e6 * record["seconds"]], [row["ber"]], _bars([row]), ls="", label=name, **style)
                ax.set_xscale("log")
    _save(figure, path)


def _plot_sweep(results: Results, path: Path) -> None:
    figure, axes, styles = _panels(results, "Es/N0, dB (a gap: no errors)", "{}")
    for scenario, ax in axes.items():
        for place, (name, record) in enumerate(_records(results, scenario, "sweep").items()):
            rows = {int(snr) + 0.15 * (place - 3): row for snr, row in record["sweep"].items()}
            rates = [row["ber"] or math.nan for row in rows.values()]
            ax.errorbar(list(rows), rates, _bars(list(rows.values())), lw=1, ms=4, label=name, **styles[name])
        ax.set(xlim=(8, 42), ylim=(1e-7, 0.4))
    _save(figure, path)


def write_page(results: Results, page: Path) -> None:
    """Replace what lies between each ``<!-- NAME -->`` and ``<!-- /NAME -->``, and draw the figures."""
    text = page.read_text("utf-8")
    sections = {"tables": "\n\n".join(_table(results, scenario) for scenario in SCENARIOS), "sweep": _verdict(results)}
    for name, content in sections.items():
        if not (found := re.search(f"<!-- {name} -->(.*)<!-- /{name} -->", text, re.DOTALL)):
            raise ValueError(f"{page} has lost its markers; put back <!-- {name} --> and <!-- /{name} -->")
        text = f"{text[: found.start(1)]}\n{content}\n{text[found.end(1) :]}"
    page.write_text(text, "utf-8")
    (figures := page.parent / "figures").mkdir(exist_ok=True)
    _plot_time(results, figures / "detectors.png")
    _plot_sweep(results, figures / "detectors_sweep.png")
