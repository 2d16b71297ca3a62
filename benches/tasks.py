"""`eval --task` beside `lm-eval`, on multiple-choice tasks in llm-foundry's form.

Our time is the whole command's. The peer's is that of `lm_eval.evaluate`, with its model loaded.
Run it on an idle machine, under a Python that has requirements.txt.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from processes import HERE, Process, Setup, print_header, print_row, ratio


def compare(setup: Setup, model: str, file: Path, limit: int) -> None:
    def command(items: int) -> list[str]:
        flags = ["--task", f"task={file}", "--limit", str(items), "--threads", str(setup.threads)]
        return [setup.tokensift, "eval", model, *flags, "--json"]

    # This downloads the model, into the cache that the peer reads.
    subprocess.run(command(1), check=True, capture_output=True)
    peer = Process(setup, [setup.python, HERE / "tasks_side.py", model, file, limit], tuned=True)
    ours, theirs = [], []
    for _ in range(setup.turns):
        whole = Process(setup, command(limit))
        ours.append(whole.finish()[0])
        theirs.append(peer.seconds_per_step(1))
    peer.finish()
    accuracy = whole.first["tasks"]["task"]["acc"]
    assert abs(accuracy - peer.first["acc"]) <= 1 / limit, "lm-eval finds another accuracy"
    rates = (f"{limit / median(seconds):.1f}" for seconds in (ours, theirs))
    print_row(file.name, *rates, peer.first["batch_size"], f"{ratio(theirs, ours):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tokensift", help="the built command")
    parser.add_argument("tasks", nargs="+", type=Path, help="with query, choices and gold")
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--limit", type=int, default=100, help="items of each task")
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        python = Path(sys.executable)
        setup = Setup(options.tokensift, python, Path(scratch), options.threads, options.turns)
        print_header("task", "our items/s", "lm-eval's", "its batch size", "ratio")
        for file in options.tasks:
            compare(setup, options.model, file, options.limit)


if __name__ == "__main__":
    main()
