"""Train the shipped models again, and put them into the package.

``python -m benchmarks.weights unfolded-qam16`` trains one. With no names it trains all, in this order.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import torch

from zcnn.learned.checkpoint import KEY, read_checkpoint

ROOT = Path(__file__).parents[1]
_BROAD = "experiment=qam16_short data=broad"
RECIPES = {
    "unfolded-bpsk": f"{_BROAD} constellation=bpsk channel=rayleigh_integer snr_db=0:6:18 trainer.max_steps=2500",
    "unfolded-qpsk": f"{_BROAD} constellation=qpsk snr_db=3:7:24 trainer.max_steps=3000",
    "unfolded-qam16": f"{_BROAD} snr_db=13:7:34 trainer.max_steps=7000",
    "unfolded-qam64": f"{_BROAD} constellation=qam64 snr_db=19:7:40 trainer.max_steps=4000",
    "unfolded_pilot-qam16": "experiment=learned_pilots finetune=unfolded optimizer.lr=0.002 trainer.max_steps=1500",
    "neural_bcjr-qam16": "experiment=qam16_short model=neural_bcjr model.damping=0.4 snr_db=[18,22,26,30] "
    "batch_size=24 trainer.max_steps=800 trainer.val_check_interval=200 validation_frames=1024 seed=1",
    "gnn-qpsk": "experiment=qpsk model=gnn n=64 snr_db=4:6:22 trainer.max_steps=2000",
    "conv-qpsk": "experiment=qpsk model=conv n=64 snr_db=4:6:22 trainer.max_steps=3000",
}


def train(overrides: str, folder: Path, quick: bool) -> Path:
    """Run train.py, and return its last checkpoint: a thousand validation frames cannot rank rare errors."""
    short = ["trainer.max_steps=2", "validation_frames=16"] if quick else []
    subprocess.run(
        [sys.executable, ROOT / "train.py", *overrides.split(), *short, f"hydra.run.dir={folder}"], check=True
    )
    return folder / "checkpoints/last.ckpt"


def ship(checkpoint: Path, name: str) -> None:
    """Copy the model into the package, without the optimizer's state."""
    stored = read_checkpoint(checkpoint)[KEY]
    torch.save(
        {KEY: {key: value for key, value in stored.items() if key != "recipe"}},
        ROOT / "zcnn/learned/weights" / f"{name}.ckpt",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(RECIPES)}")
    parser.add_argument("--out", type=Path, default=Path("runs/weights", time.strftime("%Y-%m-%d_%H-%M-%S")))
    parser.add_argument("--quick", action="store_true", help="two steps each, and the package is left alone")
    options = parser.parse_args()
    if unknown := set(options.names) - set(RECIPES):
        parser.error(f"{', '.join(unknown)} is not shipped; use any of {', '.join(RECIPES)}")
    for name in options.names or RECIPES:
        checkpoint = train(RECIPES[name], options.out / name, options.quick)
        if not options.quick:
            ship(checkpoint, name)


if __name__ == "__main__":
    main()
