"""The figures and tables of docs/coding.md: ``python -m benchmarks.coding [codes] [turbo] [exit] [harq]``."""

import argparse
import importlib.util
import itertools
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import torch

import zcnn
from zcnn.cli.build import build_detectors, build_scheme, compose_config
from zcnn.evaluation.snr import parse_snr

TARGET = 1e-2  # block error rate
HAS_SIONNA = importlib.util.find_spec("sionna") is not None
Rows = list[dict[str, Any]]


class Run(NamedTuple):
    folder: Path
    quick: bool

    def curve(self, label: str, *overrides: str, blocks: int = 20_000, errors: int = 400, step: float = 2.0) -> Rows:
        """Step up from the config's lowest SNR until the BLER is surely below the target, and print the crossing."""
        cfg = compose_config("eval", overrides)
        scheme, rows = build_scheme(cfg), []
        link, channel = scheme.source.link, scheme.source.channel
        for snr_db in itertools.count(parse_snr(cfg.snr_db)[0], step):
            rows += zcnn.evaluate(
                *(link, channel, build_detectors(cfg, link), snr_db),
                frame_errors=errors,
                max_frames=(16 if self.quick else blocks) * scheme.frames_per_block,
                code=scheme.code,
                turbo_iterations=scheme.turbo_iterations,
                harq=scheme.harq,
                label=label,
                progress=False,
            )
            if self.quick or rows[-1]["bler_high"] < TARGET:
                break
        needed = [
            zcnn.required_snr(rows, TARGET, metric=name).popitem()[1] for name in ("bler", "bler_low", "bler_high")
        ]
        snr, low, high = ("?" if value is None else f"{value:.2f}" for value in needed)
        print(f"{rows[0]['detector']}, {label}: {snr} dB ({low} to {high})", flush=True)
        return rows

    def plot(self, name: str, rows: Rows, title: str) -> None:
        zcnn.plot_results(rows, self.folder / f"{name}.png", metric="bler", title=title, target=TARGET)


def awgn_beside_sionna(run: Run) -> None:
    """Print the BER of both libraries' encoders and decoders, on the same bits and noise."""
    from sionna.phy.fec.conv import BCJRDecoder, ConvEncoder

    code, encoder = zcnn.ConvolutionalCode(), ConvEncoder(gen_poly=("1011011", "1111001"), terminate=True)
    decoder, generator = BCJRDecoder(encoder, algorithm="log"), torch.Generator().manual_seed(0)
    for ebno_db in (1, 2, 3):
        bits = torch.randint(2, (4 if run.quick else 2000, 250), generator=generator)
        variance = 512 / 250 / 2 * 10 ** (-ebno_db / 10)
        noise = variance**0.5 * torch.randn(len(bits), 512, generator=generator)
        ours, theirs = (2 * (2.0 * sent - 1 + noise) / variance for sent in (code.encode(bits), encoder(bits.float())))
        errors = [int((decided != bits).sum()) for decided in (code.decode(ours) > 0, decoder(theirs))]
        print(f"AWGN, Eb/N0 {ebno_db} dB: {errors[0]} errors in {bits.numel()} bits, and Sionna {errors[1]}")


def codes(run: Run) -> None:
    rows = run.curve("conv, 1 frame", "experiment=coded")
    rows += run.curve("conv, 4 frames", "experiment=coded", "code.frames=4", blocks=5000, step=1)
    if HAS_SIONNA:
        rows += run.curve(
            "LDPC, 4 frames", "experiment=coded", "code=ldpc", "code.frames=4", blocks=1500, errors=50, step=1
        )
        awgn_beside_sionna(run)
    run.plot("codes", rows, "QPSK, rate 1/2, one LMMSE pass")


def turbo(run: Run) -> None:
    for experiment, strong, title in (("turbo", "vamp", "16-QAM"), ("turbo_trellis", "bcjr", "BPSK")):
        rows = []
        for detector, passes in (("lmmse", 1), (strong, 1), ("lmmse", 4), (strong, 4), ("genie", 4)):
            overrides = f"experiment={experiment}", f"detector={detector}", f"turbo.iterations={passes}"
            rows += run.curve(f"{passes} pass" + "es" * (passes > 1), *overrides)
        run.plot(experiment, rows, f"{title}, rate-1/2 convolutional code")


def exit_chart(run: Run) -> None:
    """Draw the chart of a channel that one pass fails on: the second percentile of LMMSE's output information."""
    scheme, snr_db = build_scheme(compose_config("eval", ["experiment=turbo"])), 16.0
    link = scheme.source.link
    frames = scheme.source.draw(1000, 10 ** (-snr_db / 10), torch.Generator().manual_seed(0))
    llr = zcnn.LMMSE(link)(frames.y, frames.paths, frames.noise_var)
    loss = torch.nn.functional.softplus(llr * (1 - 2.0 * frames.bits)).mean(1)
    paths = frames.paths[int(loss.argsort(descending=True)[20])]
    detectors = {"LMMSE": zcnn.LMMSE(link), "VAMP": zcnn.VAMP(link), "genie (bound)": zcnn.GenieBound(link)}
    chart = zcnn.exit_chart(scheme, detectors, snr_db, paths=paths, blocks=4 if run.quick else 100)
    chart.plot(run.folder / "exit.png", f"16-QAM at {snr_db:g} dB, on one bad channel")


def harq(run: Run) -> None:
    coded = ["constellation=qam16", "code=conv", "turbo.iterations=3", "snr_db=6"]
    for name, link, root, hop in (
        ("BPSK, uncoded", ["detector=bcjr"], 1, 63),
        ("BPSK, uncoded", ["detector=bcjr"], 43, 21),
        ("16-QAM, coded", coded, 1, 63),
        ("16-QAM, coded", coded, 43, 21),
        ("16-QAM, coded", [*coded, "detector=vamp"], 1, 63),
    ):
        print(f"{name}, root {root}, hopping to {hop}")
        rows = []
        for new, hopping in itertools.product((False, True), repeat=2):
            label = f"{'new' if new else 'unchanged'} channel, {'hopping' if hopping else 'same root'}"
            options = f"harq.roots=[{hop}]", f"harq.root_hopping={hopping}", f"harq.new_channel={new}"
            rows += run.curve(label, "experiment=harq", "waveform=zc", f"waveform.root={root}", *link, *options)
        if root == 1 and link == ["detector=bcjr"]:
            run.plot("harq", rows, "After two transmissions, where paths collide")


def main() -> None:
    parts = {"codes": codes, "turbo": turbo, "exit": exit_chart, "harq": harq}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="a smoke run, which leaves docs/ alone")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"{unknown.pop()} is not a part; use {', '.join(parts)}")
    with tempfile.TemporaryDirectory() as scratch, torch.no_grad():
        run = Run(Path(scratch) if args.quick else Path(__file__).parents[1] / "docs" / "figures", args.quick)
        for name in args.parts or parts:
            parts[name](run)


if __name__ == "__main__":
    main()
