"""Runs tokensift in turn with PyTorch and gigatoken, on the same data and threads.

It installs the peers into a virtual environment of its own, and needs a C++ compiler for
torch.compile. Run it on an idle machine.
"""

import argparse
import gzip
import json
import os
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import median

import processes
from processes import HERE, Process, Setup, print_header, print_row, ratio, take_turns

MATRIX_SIZE = 2048
#: The stores that models read hold the documents this often, so that they fill a shuffle window.
COPIES = 8
#: Whether PyTorch's allocator is tuned, and whether it compiles.
VARIANTS = [(False, False), (True, False), (True, True)]


@dataclass(frozen=True)
class Shape:
    preset: str
    layers: int
    width: int
    heads: int
    length: int
    batch_size: int


MICRO = Shape("micro", layers=2, width=128, heads=4, length=128, batch_size=16)
PYTHIA = Shape("pythia-31m", layers=6, width=256, heads=8, length=1024, batch_size=2)


@dataclass(frozen=True)
class Case:
    label: str
    work: str
    shape: Shape
    #: In one turn.
    steps: int
    #: The multiplies of one step, in forward passes of the trunk and of the output layer.
    passes: tuple[float, float]
    precisions: tuple[str, ...] = ("f32",)


# BLADE keeps 0.6 of the tokens, and every 10 steps takes 4 of its reference.
BLADE_PASSES = (4 + 0.4 * 8, 2 + 3 * 0.6 + 0.4 * (5 + 3 * 0.6))
CASES = [
    Case("BLISS scoring", "score", PYTHIA, 3, (1, 0), ("f32", "bf16", "int8")),
    Case("per-token loss", "loss", PYTHIA, 1, (1, 1), ("f32", "bf16", "int8")),
    Case("training step", "train", MICRO, 6, (3, 3)),
    Case("training step", "train", PYTHIA, 1, (3, 3)),
    Case("BLADE step", "blade", MICRO, 10, BLADE_PASSES),
    Case("BLISS step, K = 3", "bliss", MICRO, 1, (25, 20)),
]


def tokenize(setup: Setup, shards: Path, tokenizer: Path, length: int, out: Path) -> Process:
    shutil.rmtree(out, ignore_errors=True)
    flags = ["--tokenizer", tokenizer, "--seq-len", length, "--out", out, "--json"]
    return Process(setup, [setup.tokensift, "tokenize", shards, *flags])


def our_side(setup: Setup, speed: str, shape: Shape, work: str, simd: str = "") -> Process:
    command = [speed, work, shape.preset, setup.scratch / shape.preset, shape.batch_size]
    return Process(setup, command, simd=simd)


def vocabulary_of(setup: Setup, shape: Shape) -> int:
    manifest = json.loads((setup.scratch / shape.preset / "_manifest.json").read_text())
    return int(manifest["layout"]["vocabulary_size"])


def torch_side(
    setup: Setup,
    shape: Shape,
    work: str,
    tuned: bool,
    compile: bool = False,
    autocast: bool = False,
) -> Process:
    spec = asdict(shape) | {"store": str(setup.scratch / shape.preset), "size": MATRIX_SIZE}
    spec |= {"vocabulary": vocabulary_of(setup, shape), "threads": setup.threads}
    spec |= {"work": work, "compile": compile, "autocast": autocast}
    return Process(setup, [setup.python, HERE / "torch_side.py", json.dumps(spec)], tuned)


def compare_model(setup: Setup, speed: str, case: Case, compiled: bool) -> None:
    shape = case.shape
    vocabulary = vocabulary_of(setup, shape)
    ours = [
        our_side(setup, speed, shape, f"{case.work}-{precision}") for precision in case.precisions
    ]
    theirs = [torch_side(setup, shape, case.work, *options) for options in VARIANTS[: 2 + compiled]]
    assert len({side.first["parameters"] for side in ours + theirs}) == 1, "the models differ"
    multipliers = [
        our_side(setup, speed, shape, f"matmul-{MATRIX_SIZE}"),
        torch_side(setup, shape, "matmul", True),
    ]
    workers = [(side, case.steps) for side in ours + theirs] + [(side, 2) for side in multipliers]
    *times, our_multiplies, their_multiplies = take_turns(setup, workers)
    peaks = [side.finish()[1] for side, _ in workers]

    tokens, multiplies = shape.batch_size * shape.length, min(our_multiplies + their_multiplies)
    trunk = shape.layers * (24 * shape.width**2 + 2 * shape.length * shape.width)
    flops = tokens * (case.passes[0] * trunk + case.passes[1] * 2 * shape.width * vocabulary)
    rate = 2 * MATRIX_SIZE**3 / multiplies
    for own, peak, precision in zip(times, peaks, case.precisions, strict=False):
        share = f"{flops / median(own) / rate:.0%} of {rate / 1e9:.0f}"
        print_row(
            case.label if precision == "f32" else f"{case.label}, {precision}",
            f"`{shape.preset}`, {shape.batch_size} x {shape.length}",
            f"{tokens / median(own):,.0f}",
            *(f"{ratio(other, own):.2f}" for other in times[len(ours) :]),
            f"{peak:,.0f} / {peaks[len(ours)]:,.0f}",
            share if precision == "f32" else "",
        )


def compare_bf16(setup: Setup, speed: str, compiled: bool) -> None:
    peers = ["over eager autocast", "over tuned", "over compiled"][: 2 + compiled]
    print_header("training in bf16", "our tokens/s", "over our f32", *peers)
    for case in (case for case in CASES if case.work == "train"):
        shape = case.shape
        sides = [our_side(setup, speed, shape, f"train-{own}") for own in ["bf16", "f32"]]
        for options in VARIANTS[: 2 + compiled]:
            sides.append(torch_side(setup, shape, "train", *options, autocast=True))
        compare_first(setup, f"`{shape.preset}`", case, sides)


def compare_avx2(setup: Setup, speed: str) -> None:
    print_header("int8 with only AVX2", "our tokens/s", "over our f32")
    for case in (case for case in CASES if "int8" in case.precisions):
        works = (f"{case.work}-{precision}" for precision in ["int8", "f32"])
        sides = [our_side(setup, speed, case.shape, work, "avx2") for work in works]
        compare_first(setup, case.label, case, sides)


def compare_first(setup: Setup, label: str, case: Case, sides: list[Process]) -> None:
    """Prints the speed of the first side, and its speedup over each of the others."""
    own, *others = take_turns(setup, [(side, case.steps) for side in sides])
    for side in sides:
        side.finish()
    rate = case.shape.batch_size * case.shape.length / median(own)
    print_row(label, f"{rate:,.0f}", *(f"{ratio(other, own):.2f}" for other in others))


def compare_batches(setup: Setup, speed: str) -> None:
    """A turn of batches covers a window of the store, and nothing hides the reading of it."""
    store = setup.scratch / MICRO.preset
    sides = [Process(setup, [speed, w, "nano", store, 16]) for w in ["batches", "train"]]
    drawing, training = take_turns(setup, [(sides[0], 8192), (sides[1], 10)])
    for side in sides:
        side.finish()
    share = sum(drawing) / len(drawing) / median(training)
    print(f"\nShuffled batches take {share:.2%} of a `nano` training step.")


def compare_text(setup: Setup, speed: str, tokenizer: Path, text_bytes: int) -> None:
    texts = setup.scratch / "texts.json"
    commands: list[list[object]] = [
        [speed, "encode", tokenizer, texts],
        [setup.python, HERE / "text_side.py", "gigatoken", tokenizer, texts],
    ]

    def run(command: list[object]) -> tuple[float, float, int]:
        process = Process(setup, command)
        return process.first["seconds"], process.finish()[1], process.first["tokens"]

    # The first turn warms up the file cache. No process sees its text twice.
    turns = [[run(command) for command in commands] for _ in range(setup.turns + 1)][1:]
    ours, our_peaks, our_tokens = zip(*(turn[0] for turn in turns), strict=True)
    theirs, their_peaks, their_tokens = zip(*(turn[1] for turn in turns), strict=True)
    assert abs(our_tokens[0] / their_tokens[0] - 1) < 1e-3, "gigatoken finds other tokens"
    rates = (f"{text_bytes / median(seconds) / 1e6:.1f}" for seconds in (ours, theirs))
    peaks = f"{max(our_peaks):,.0f} / {max(their_peaks):,.0f}"
    print_header("work", "our MB/s", "gigatoken's MB/s", "ratio", "peak MB, ours / its")
    print_row("encoding alone", *rates, f"{ratio(theirs, ours):.2f}", peaks)


def write_text(shards: list[Path], scratch: Path) -> int:
    """Writes texts.json and the folder shards, and returns the bytes of text in the first."""
    lines = [line for shard in shards for line in gzip.decompress(shard.read_bytes()).splitlines()]
    texts = [json.loads(line)["text"] for line in lines]
    (scratch / "texts.json").write_text(json.dumps(texts))
    (scratch / "shards").mkdir()
    packed = gzip.compress(b"".join(line + b"\n" for line in lines) * (COPIES // 2), 6)
    for number in range(2):
        (scratch / f"shards/{number}.json.gz").write_bytes(packed)
    return sum(len(text.encode()) for text in texts)


def main() -> None:
    works = [*dict.fromkeys(case.work for case in CASES), "bf16", "avx2", "batches", "text"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards", nargs="+", type=Path, help="JSON Lines in gzip, as C4 comes")
    parser.add_argument("--small-tokenizer", required=True, type=Path, help="about 4,096 tokens")
    parser.add_argument("--large-tokenizer", required=True, type=Path, help="GPT-NeoX's")
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--turns", type=int, default=9, help="that each side takes")
    parser.add_argument("--only", nargs="+", choices=works, default=works)
    parser.add_argument("--no-compile", action="store_true", help="leave out torch.compile")
    parser.add_argument("--venv", type=Path, default=HERE.parent / "target/peers")
    options = parser.parse_args()
    python, programs = processes.install(options.venv.resolve()), processes.build()
    with tempfile.TemporaryDirectory() as folder:
        setup = Setup(programs["tokensift"], python, Path(folder), options.threads, options.turns)
        # Elsewhere, because a child's peak memory starts at its parent's.
        with ProcessPoolExecutor(1) as pool:
            text_bytes = pool.submit(write_text, options.shards, setup.scratch).result()
        for shape, file in [(MICRO, options.small_tokenizer), (PYTHIA, options.large_tokenizer)]:
            store = setup.scratch / shape.preset
            tokenize(setup, setup.scratch / "shards", file, shape.length, store).finish()
        speed = ["our tokens/s", "over eager", "over tuned", "over compiled"][
            : 4 - options.no_compile
        ]
        print_header("work", "model, batch", *speed, "peak MB, ours / eager", "share of GFLOP/s")
        for case in CASES:
            if case.work in options.only:
                compare_model(setup, programs["speed"], case, not options.no_compile)
        if "bf16" in options.only:
            compare_bf16(setup, programs["speed"], not options.no_compile)
        if "avx2" in options.only:
            compare_avx2(setup, programs["speed"])
        if "batches" in options.only:
            compare_batches(setup, programs["speed"])
        if "text" in options.only:
            compare_text(setup, programs["speed"], options.large_tokenizer.resolve(), text_bytes)


if __name__ == "__main__":
    main()
