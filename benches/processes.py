"""Starts both sides of a benchmark, and measures their time and memory from outside."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
#: glibc then keeps freed memory, as our allocator does, instead of faulting it in at every step.
TUNED_MALLOC = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(1 << 40)}


@dataclass(frozen=True)
class Setup:
    tokensift: str
    python: Path
    scratch: Path
    threads: int
    turns: int


def install(venv: Path) -> Path:
    python = venv / "bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    pip = ["-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([str(python), *pip, "-r", HERE / "requirements.txt"], check=True)
    return python


def build() -> dict[str, str]:
    """Builds the command and our side of the benchmark, and returns their paths by name."""
    command = "cargo build --release --workspace --bins --bench speed --message-format=json"
    done = subprocess.run(command.split(), cwd=HERE, check=True, stdout=subprocess.PIPE)
    messages = [json.loads(line) for line in done.stdout.splitlines()]
    return {m["target"]["name"]: m["executable"] for m in messages if m.get("executable")}


class Process:
    """Prints a line of JSON. A worker then takes numbers of steps, and answers in seconds."""

    def __init__(
        self, setup: Setup, command: Sequence[object], tuned: bool = False, simd: str = ""
    ) -> None:
        threads = dict.fromkeys(["RAYON_NUM_THREADS", "OMP_NUM_THREADS"], str(setup.threads))
        variables = os.environ | threads | {"HF_HUB_OFFLINE": "1"}
        variables |= TUNED_MALLOC if tuned else {}
        variables |= {"TOKENSIFT_SIMD": simd} if simd else {}
        self.log = setup.scratch / f"log-{time.monotonic_ns()}"
        self.started = time.perf_counter()
        with self.log.open("w") as log:
            self.child = subprocess.Popen(
                [str(word) for word in command],
                env=variables,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )
        self.first: dict[str, Any] = self.read()

    def read(self) -> Any:
        assert self.child.stdout
        line = self.child.stdout.readline()
        if not line:
            sys.exit(f"{self.child.args!r} failed:\n{self.log.read_text()[-4000:]}")
        return json.loads(line)

    def seconds_per_step(self, steps: int) -> float:
        time.sleep(0.05)  # The last worker's threads stop spinning.
        print(steps, file=self.child.stdin, flush=True)
        return float(self.read()) / steps

    def finish(self) -> tuple[float, float]:
        """Returns its seconds in all, and the peak megabytes of its largest process."""
        assert self.child.stdin
        self.child.stdin.close()
        _, status, usage = os.wait4(self.child.pid, 0)
        self.child.returncode = os.waitstatus_to_exitcode(status)
        assert self.child.returncode == 0, self.log.read_text()[-4000:]
        unit = 1 if sys.platform == "darwin" else 1024
        return time.perf_counter() - self.started, usage.ru_maxrss * unit / 1e6


def take_turns(setup: Setup, workers: Sequence[tuple[Process, int]]) -> list[list[float]]:
    """For each worker, the seconds per step in each turn. The first two turns only warm up."""
    turns = [[w.seconds_per_step(steps) for w, steps in workers] for _ in range(setup.turns + 2)]
    return [list(own) for own in zip(*turns[2:], strict=True)]


def ratio(above: Sequence[float], below: Sequence[float]) -> float:
    """The median over turns, so that a machine whose speed drifts treats both sides alike."""
    return statistics.median(a / b for a, b in zip(above, below, strict=True))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|" + "---|" * len(names))


def seconds_per_step(command: list[str], steps: int) -> float:
    """Of a stage of ours, as the difference between a long run and a short one."""

    def seconds(count: int) -> float:
        with tempfile.TemporaryDirectory() as out:
            options = ["--steps", str(count), "--checkpoint-every", "99999", "--out", out]
            started = time.perf_counter()
            subprocess.run(command + options, check=True, capture_output=True)
            return time.perf_counter() - started

    return (seconds(2 + steps) - seconds(2)) / steps
