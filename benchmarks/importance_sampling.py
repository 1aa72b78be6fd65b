"""How many frames importance sampling saves near a BER of 1e-6: python -m benchmarks.importance_sampling

The width of an interval falls as one over the root of the frames, so the saving at equal width is the ratio of
frames times width² between a plain run and an importance-sampled one.
"""

import argparse
import time

import zcnn
from zcnn.evaluation.table import align

# The detector on the qpsk scenario, its SNR in dB, and the frames of the plain and the importance-sampled run.
CASES = [("genie", 25, 2_000_000, 10_000), ("vamp", 26, 1_000_000, 60_000), ("lmmse", 33, 1_000_000, 150_000)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a thousandth of the frames, to see that it runs")
    shrink = 1000 if parser.parse_args().quick else 1
    link = zcnn.Transceiver(zcnn.ZC(256, 171), zcnn.Constellation.qam(4), prefix=2)
    channel = zcnn.RayleighChannel([0, 1, 2], max_doppler=2.0)
    detectors = {"genie": zcnn.GenieBound(link), "vamp": zcnn.VAMP(link, 10, 0.3), "lmmse": zcnn.LMMSE(link, "mean")}
    lines = [["detector", "dB", "sampling", "frames", "BER", "95% interval", "CPU s", "frames saved", "time saved"]]
    for name, snr_db, *budgets in CASES:
        costs = []
        for sampling, budget in zip(("plain", "importance"), budgets, strict=True):
            options = {"max_frames": budget // shrink, "importance_sampling": sampling == "importance"}
            started = time.process_time()
            (row,) = zcnn.evaluate(
                link, channel, {name: detectors[name]}, snr_db, frame_errors=None, progress=False, **options
            )
            seconds, spread = time.process_time() - started, (row["ber_high"] - row["ber_low"]) ** 2
            costs.append((row["frames"] * spread, seconds * spread))
            saved = [f"{plain / own:.1f}x" for plain, own in zip(costs[0], costs[-1], strict=True)]
            interval = f"{row['ber_low']:.2e} to {row['ber_high']:.2e}"
            lines.append(
                [name, snr_db, sampling, row["frames"], f"{row['ber']:.2e}", interval, f"{seconds:.0f}", *saved]
            )
    print(align(lines))


if __name__ == "__main__":
    main()
