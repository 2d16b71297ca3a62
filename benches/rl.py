"""TD3 and SAC beside Stable-Baselines3 on Pendulum, and an update of FSDDPG beside its baselines.

    python3 benches/rl.py target/release/tokensift [TURNS]

It fails unless ours take twice the steps per second. Both sides update once in every step, on the
same networks and batches. Stable-Baselines3 gets the faster of one thread and all of them. Ours
are timed from outside, as the difference between a long run and a short one.
"""

import os
import statistics
import subprocess
import sys

from processes import HERE, TUNED_MALLOC, seconds_per_step

WARM = ["--warmup-steps", "1", "--eval-every", "9999999", "--episodes", "1"]
FAMILIES = {"td3": "fsddpg", "sac": "sobirl"}
# Our default, and that of Stable-Baselines3's SAC: hidden layers, batch, and steps to time.
SIZES = [("64,64", "100", 1500), ("256,256", "256", 500)]
UPDATES = ["ddpg", "fsddpg", "fsddpg --block-size 8", "fsddpg --solver cg", "sddpg"]
UPDATES += ["td3", "fstd3", "fstd3 --solver cg", "std3"]


def theirs(*arguments: str) -> float:
    command = [sys.executable, str(HERE / "rl_side.py"), *arguments]
    return float(subprocess.check_output(command, env=os.environ | TUNED_MALLOC))


def main() -> None:
    tokensift = sys.argv[1]
    turns = range(int(sys.argv[2]) if len(sys.argv) > 2 else 3)
    print("| method | layers | batch | our steps/s | theirs | ratio |\n|---|---|---|---|---|---|")
    ratios = []
    for method, family in FAMILIES.items():
        for hidden, batch, steps in SIZES:
            command = [tokensift, "rl", family, "pendulum", "--method", method, *WARM]
            command += ["--hidden", hidden, "--batch-size", batch]
            side = [method, hidden, batch, str(steps)]
            pairs = [(seconds_per_step(command, 3 * steps), theirs(*side)) for _ in turns]
            own, other = (1 / statistics.median(times) for times in zip(*pairs, strict=True))
            ratios.append(statistics.median(b / a for a, b in pairs))
            cells = [method, hidden, batch, f"{own:.0f}", f"{other:.0f}", f"{ratios[-1]:.1f}"]
            print(f"| {' | '.join(cells)} |", flush=True)

    print("\n| on InvertedPendulum | microseconds for a step with its update |\n|---|---|")
    mujoco = [tokensift, "rl", "fsddpg", "gym:InvertedPendulum-v5", "--hidden", "16,16", *WARM]
    options = {name: ["--method", *name.split()] for name in UPDATES}
    for name, own_options in ({"no update": ["--update-every", "9999999"]} | options).items():
        seconds = [seconds_per_step(mujoco + own_options, 10_000) for _ in turns]
        print(f"| {name} | {1e6 * statistics.median(seconds):.0f} |", flush=True)
    sys.exit(min(ratios) < 2)


if __name__ == "__main__":
    main()
