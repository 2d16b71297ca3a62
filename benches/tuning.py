"""A step of `tune stn` and of `tune bambi` beside the same step in PyTorch.

    python3 benches/tuning.py target/release/tokensift PTB_FOLDER FASHION_MNIST_FOLDER [TURNS]

It needs PyTorch, and fails if ours is slower. Our step is timed from outside, as the difference
between a long run and a short one, so it includes drawing and augmenting batches, and messages.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from processes import HERE, TUNED_MALLOC, seconds_per_step


def theirs(name: str, settings: dict[str, int]) -> float:
    command = [sys.executable, str(HERE / "tuning_side.py"), name, json.dumps(settings)]
    return float(subprocess.check_output(command, env=os.environ | TUNED_MALLOC))


def main() -> None:
    tokensift, ptb, fashion = sys.argv[1:4]
    turns = int(sys.argv[4]) if len(sys.argv) > 4 else 3
    with tempfile.TemporaryDirectory() as scratch:
        parties, held = f"{scratch}/parties", Path(scratch, "held.txt")
        held.write_text("the company said\n" * 200)
        split = [tokensift, "split", f"{fashion}/t10k-*", "--out", parties]
        subprocess.run(split, check=True, capture_output=True)
        stn = [tokensift, "tune", "stn", "--warmup-steps", "0", "--eval-every", "99999", "--model"]
        lstm = [*stn, "lstm", f"{ptb}/ptb.train.txt.gz", "--validation", str(held)]
        cnn = [*stn, "cnn", f"{fashion}/t10k-*", "--limit", "2000"]
        bambi = [tokensift, "tune", "bambi", parties, "--lower-steps", "5"]
        cases = {
            "lstm": (lstm, {"width": 200, "vocabulary": 10_000, "batch": 20, "length": 35}, 12),
            "cnn": (cnn, {"width": 16, "batch": 128}, 50),
            "bambi": (bambi, {"batch": 256, "lower_steps": 5}, 120),
        }
        print("| step | our ms | PyTorch's ms | ratio |\n|---|---|---|---|")
        ratios = []
        for name, (command, settings, steps) in cases.items():
            sized = settings | {"steps": steps}
            pairs = [(seconds_per_step(command, steps), theirs(name, sized)) for _ in range(turns)]
            own, other = (1000 * statistics.median(side) for side in zip(*pairs, strict=True))
            ratios.append(statistics.median(b / a for a, b in pairs))
            print(f"| {name} | {own:.0f} | {other:.0f} | {ratios[-1]:.2f} |", flush=True)
    sys.exit(min(ratios) < 1)


if __name__ == "__main__":
    main()
