"""A transformer's dropouts from `tune stn`, from random search and from Optuna's TPE.

    python3 benches/tuning_search.py TOKENSIFT TRAINING VALIDATION TEST --steps N --out FOLDER

The three sets are stores or selections. `train` replays each method's rates for as many steps as
gave its lowest validation loss, and the table has that model's test loss, with 95% intervals over
the seeds. Random search gets the FLOPs of the STN, rounded up to whole runs. A run that is in the
folder is not made again.
"""

import argparse
import json
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optuna  # type: ignore[import-not-found, unused-ignore]

MAX_RATE = 0.75
#: Student's t at 97.5%, by the number of seeds.
STUDENT = {2: 12.706, 3: 4.303, 4: 3.182, 5: 2.776, 6: 2.571, 8: 2.365, 10: 2.262}

Result = dict[str, Any]


@dataclass(frozen=True)
class Seed:
    options: argparse.Namespace
    number: int

    def run(self, *words: object, out: str) -> Result:
        folder = self.options.out / f"{out}-{self.number}"
        line = [self.options.tokensift, *words, "--out", folder, "--seed", self.number, "--json"]
        done = subprocess.run(list(map(str, line)), capture_output=True, text=True, check=False)
        if done.returncode:
            raise SystemExit(done.stderr)
        result: Result = json.loads(done.stdout)
        return result

    def tune(self, *words: object, out: str) -> Result:
        own = self.options
        data = [own.training, "--validation", own.validation]
        return self.run(
            "tune", "stn", *data, "--model", "nano", "--steps", own.steps, *words, out=out
        )

    def replay(self, tuned: Result, steps: int) -> float:
        """The test loss after `steps` steps with the schedule of `tuned`."""
        name = f"{Path(tuned['out']).name}-for-{steps}"
        words = ["--model", "nano", "--steps", steps, "--dropout", tuned["out"]]
        model = self.run("train", self.options.training, *words, out=name)["out"]
        return float(
            self.run("eval", model, "--data", self.options.test, out=f"{name}-loss")["loss"]
        )

    def tpe(self, names: list[str], trials: int) -> list[Result]:
        # With its default of 10 random trials first, TPE would be random search at these budgets.
        study = optuna.create_study(
            sampler=optuna.samplers.TPESampler(n_startup_trials=2, seed=self.number)
        )
        results = []
        for number in range(trials):
            trial = study.ask()
            starts = [f"--start={name}={trial.suggest_float(name, 0, MAX_RATE)}" for name in names]
            results.append(self.tune("--search", "none", *starts, out=f"tpe-{number}"))
            study.tell(trial, results[-1]["validation_loss"])
        return results

    def compare(self) -> dict[str, tuple[float, float]]:
        """Each method's test loss, and its FLOPs as a multiple of the STN's."""
        stn = self.tune("--cut-schedule", out="stn")
        random = self.tune("--search", "random", out="random")
        found = {"STN": stn, "random search": random}
        if self.options.all_layers:
            found["STN, all layers"] = self.tune("--cut-schedule", "--all-layers", out="all-layers")
        budgets = self.options.tpe_trials
        trials = self.tpe(list(stn["hyperparameters"]), max(budgets, default=0))
        for budget in budgets:
            best = min(trials[:budget], key=lambda trial: trial["validation_loss"])
            found[f"TPE, {budget} trials"] = best | {"flops": budget * best["flops"]}
        return {
            name: (self.replay(tuned, tuned["best_step"]), tuned["flops"] / stn["flops"])
            for name, tuned in found.items()
        }


def interval(values: list[float]) -> str:
    half = STUDENT[len(values)] * statistics.stdev(values) / len(values) ** 0.5
    return f"{statistics.mean(values):.3f} ± {half:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ["tokensift", "training", "validation", "test"]:
        parser.add_argument(name)
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=5, choices=STUDENT)
    parser.add_argument("--tpe-trials", type=int, nargs="*", default=[], help="budgets for TPE")
    parser.add_argument("--all-layers", action="store_true", help="also an STN with that option")
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    seeds = [Seed(options, number).compare() for number in range(1, options.seeds + 1)]
    print("| method | FLOPs | test loss | above the STN's | by seed |\n|---|---|---|---|---|")
    for name, (_, flops) in seeds[0].items():
        losses = [seed[name][0] for seed in seeds]
        gaps = [seed[name][0] - seed["STN"][0] for seed in seeds]
        each = ", ".join(f"{loss:.3f}" for loss in losses)
        print(f"| {name} | {flops:.2f} | {interval(losses)} | {interval(gaps)} | {each} |")


if __name__ == "__main__":
    main()
