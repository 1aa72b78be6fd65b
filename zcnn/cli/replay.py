"""zcnn replay: one frame of a finished or interrupted evaluation, drawn and detected again."""

import argparse
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from zcnn.cli.run_folder import CONFIG_FILE
from zcnn.evaluation.table import align


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("zcnn replay", description="Run one frame of an evaluation again.")
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder of one evaluation")
    parser.add_argument("--snr-db", "--snr", required=True, help="the row's snr_db")
    parser.add_argument("--frame", type=int, required=True, help="the frame's number, as in the column failed_frames")
    parser.add_argument("-o", "--out", type=Path, help="a new .npz file for the bits, the symbols, the paths and LLRs")
    return parser


def _path_table(paths: Any) -> str:
    lines = [["frame", "delay", "Doppler", "power (dB)"]]
    for frame, (delays, dopplers, gains) in enumerate(zip(paths.delay, paths.doppler, paths.gain, strict=True)):
        for delay, doppler, gain in zip(delays, dopplers, gains, strict=True):
            lines.append([f"+{frame}", f"{delay}", f"{doppler:.3f}", f"{20 * gain.abs().log10():.1f}"])
    return align(lines)


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    cfg = OmegaConf.load(args.folder / CONFIG_FILE) if (args.folder / CONFIG_FILE).is_file() else None
    if not isinstance(cfg, DictConfig) or "stream" not in cfg:
        raise ValueError(f"{args.folder} is not the folder of an evaluation; for a sweep, give one job's folder")
    if args.out and args.out.exists():
        raise ValueError(f"{args.out} exists; remove it, or use another --out")

    import numpy as np
    import torch

    from zcnn.cli.build import build_detectors, build_scheme
    from zcnn.evaluation.monte_carlo import evaluating
    from zcnn.evaluation.sampler import Sampler
    from zcnn.evaluation.snr import one_snr

    scheme = build_scheme(cfg)
    detectors = build_detectors(cfg, scheme.source.link)
    with evaluating(detectors):
        sampler = Sampler(scheme, cfg.seed, cfg.stream, cfg.importance_sampling)
        block = sampler.block_of(one_snr(args.snr_db), args.frame)
        llrs = {name: scheme.receive(detector, block).llr for name, detector in detectors.items()}
    frames = block.transmissions[0]
    errors = [(name, int(((llr > 0) != block.bits).sum())) for name, llr in llrs.items()]
    print(_path_table(frames.true_paths), align([("detector", "bit_errors"), *errors]), sep="\n\n")
    if args.out:
        arrays: dict[str, torch.Tensor] = {"bits": block.bits, "y": frames.y, "noise_var": frames.noise_var}
        arrays |= {name: getattr(frames.paths, name) for name in ("gain", "delay", "doppler")}
        arrays |= {f"llr_{name}": llr for name, llr in llrs.items()}
        with args.out.open("xb") as file:
            np.savez(file, allow_pickle=False, **{name: array.cpu().numpy() for name, array in arrays.items()})
        print(f"\nwrote {args.out}")
