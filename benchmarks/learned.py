"""The tables of docs/learned.md: shipped models beside the baselines, on the same fresh frames.

``python -m benchmarks.learned targets`` runs one study. With no names it runs all.
"""

import argparse
import time
import warnings
from pathlib import Path

import zcnn
from benchmarks.weights import RECIPES, train
from zcnn.cli.build import build_detectors, build_scheme, compose_config
from zcnn.cli.process import keep_freed_memory
from zcnn.evaluation.sampler import Sampler
from zcnn.learned.shipped import SHIPPED

Case = tuple[str, float, int]  # overrides of eval.py, Es/N0 in dB, and frames

# Tuned for qam16_short at 30 dB.
_SLOW_EP = "detector.ep.iterations=100 detector.ep.damping=0.993 detector.ep.tolerance=1e-5"
_OWN = "unfolded_network,unfolded,genie"
_VERSUS = "detector=[vamp,unfolded]"
_OTHER_SCENARIOS = ("n=127", "channel.delays=[0,1,2,3,4,5,6,7]", "channel.delays=[0,3]", "channel=eva", "channel=etu")
_OTHER_LINKS = ("waveform=ocdm", "waveform=afdm", "waveform=otfs", "channel.max_doppler=4")

STUDIES: dict[str, list[Case]] = {
    "targets": [
        (f"experiment=qam16_short detector=[vamp,vamp_long,ep,{_OWN}] {_SLOW_EP}", 26, 40_000),
        (f"experiment=qam16_short detector=[vamp,vamp_long,ep,{_OWN}] {_SLOW_EP}", 30, 400_000),
        (f"experiment=qam16 detector=[vamp,vamp_long,{_OWN}]", 26, 60_000),
        (f"experiment=trellis detector=[vamp,bcjr,{_OWN}]", 10, 5_000),
        (f"experiment=trellis detector=[vamp,bcjr,{_OWN}]", 14, 20_000),
    ],
    "elsewhere": [
        *((f"experiment=qam16 {_VERSUS} {other}", 22, 2_000) for other in (*_OTHER_SCENARIOS, *_OTHER_LINKS)),
        (f"experiment=qam16 {_VERSUS} n=1024", 22, 1_000),
        (f"experiment=qam16_short {_VERSUS} n=33", 22, 10_000),
        *(
            (f"experiment=qam16 {_VERSUS} constellation={points} {other}", snr_db, 1_000)
            for points, snr_db in (("bpsk", 10), ("qpsk", 14), ("qam64", 28))
            for other in ("n=127", "channel=eva", "channel=etu")
        ),
    ],
    "range": [
        (f"experiment=qam16_short {_VERSUS} constellation={points}", snr_db, frames)
        for points in ("bpsk", "qpsk", "qam16", "qam64")
        for snr_db, frames in zip(SHIPPED["unfolded"].snr_db, (1_000, 20_000), strict=True)
    ],
    "families": [
        (f"experiment=qpsk detector=[lmmse,vamp,conv,gnn,{_OWN}]", snr_db, frames)
        for snr_db, frames in ((10, 1_500), (14, 3_000), (18, 10_000))
    ],
    "pilots": [("experiment=learned_pilots detector=[vamp_long,ep,unfolded,unfolded_pilot,genie]", 26, 20_000)],
}

_TUNE = "finetune=unfolded data.hard_pool=1 data.prior_share=0 optimizer.lr=0.001 trainer.max_steps=600"
# Studies that first train: the overrides of train.py for each row, its scenario, and the point to evaluate.
TRAINED: dict[str, tuple[dict[str, str], float, int]] = {
    "seeds": ({f"seed {seed}": f"{RECIPES['unfolded-bpsk']} seed={seed}" for seed in (1, 2)}, 14, 100_000),
    "constellation": (
        {
            "16-QAM": f"experiment=learn_constellation constellation=qam16 {_TUNE}",
            "learned": f"experiment=learn_constellation {_TUNE}",
        },
        18,
        20_000,
    ),
    "chirps": (
        {
            "fixed at the start": f"experiment=learn_chirps waveform.trainable=false {_TUNE}",
            "learned": f"experiment=learn_chirps optimizer.link_lr=0.02 {_TUNE}",
            "design rule": f"experiment=learn_chirps waveform=afdm {_TUNE}",
        },
        14,
        20_000,
    ),
}


def report(title: str, scheme: zcnn.Scheme, detectors: dict, snr_db: float, frames: int) -> None:
    source = scheme.source
    rows = zcnn.evaluate(
        source.link,
        source.channel,
        detectors,
        snr_db,
        csi=source.csi,
        frame_errors=None,
        max_frames=frames,
        progress=False,
    )
    print(f"{title}, {snr_db} dB, {frames} frames")
    for row in rows:
        interval = f"{row['ber_low']:.2e} to {row['ber_high']:.2e}"
        print(f"  {row['detector']:18}{row['ber']:.2e}  ({interval})  {row['frame_errors']} frame errors", flush=True)


def run_trained(name: str, folder: Path, quick: bool) -> None:
    runs, snr_db, frames = TRAINED[name]
    for index, (label, overrides) in enumerate(runs.items()):
        detector = zcnn.load_detector(train(overrides, folder / f"{name}{index}", quick))
        channel = build_scheme(compose_config("train", overrides.split())).source.channel
        detectors = {"unfolded": detector} | (
            {"shipped, seed 0": zcnn.load_detector("unfolded", detector.link)} if name == "seeds" else {}
        )
        scheme = zcnn.Scheme(zcnn.FrameSource(detector.link, channel))
        report(f"{label}: {detector.link.waveform}", scheme, detectors, snr_db, 16 if quick else frames)


def reduced_trellis(frames: int) -> None:
    """Bound ReducedBCJR's BER at 30 dB from below: it is too slow for all frames, and gets those that VAMP fails."""
    scheme = build_scheme(compose_config("eval", ["experiment=qam16_short"]))
    link, sampler, errors = scheme.source.link, Sampler(scheme, 0, "evaluation"), 0
    vamp, reduced = zcnn.VAMP(link), zcnn.ReducedBCJR(link, states=256)
    for index, first in enumerate(range(0, frames, sampler.chunk)):
        drawn = sampler.draw(30.0, index)[0].transmissions[0][: frames - first]
        hard = drawn[((vamp(drawn.y, drawn.paths, drawn.noise_var) > 0) != drawn.bits).any(1)]
        errors += int(((reduced(hard.y, hard.paths, hard.noise_var) > 0) != hard.bits).sum())
    print(f"ReducedBCJR, 256 states, 30 dB, {frames} frames: at least {errors / frames / link.bits_per_frame:.2e}")


def main() -> None:
    names = [*STUDIES, "reduced", *TRAINED]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(names)}")
    parser.add_argument("--out", type=Path, default=Path("runs/learned", time.strftime("%Y-%m-%d_%H-%M-%S")))
    parser.add_argument("--quick", action="store_true", help="a smoke run, too short to quote")
    options = parser.parse_args()
    if unknown := set(options.names) - set(names):
        parser.error(f"{', '.join(unknown)} is no study; use any of {', '.join(names)}")
    keep_freed_memory()
    warnings.filterwarnings("ignore", ".*outside the range")
    for name in options.names or names:
        if name == "reduced":
            reduced_trellis(64 if options.quick else 400_000)
        if name in TRAINED:
            run_trained(name, options.out, options.quick)
        for overrides, snr_db, frames in STUDIES.get(name, []):
            cfg = compose_config("eval", overrides.split())
            scheme = build_scheme(cfg)
            report(overrides, scheme, build_detectors(cfg, scheme.source.link), snr_db, 16 if options.quick else frames)


if __name__ == "__main__":
    main()
