"""`score` and `embed` beside PyTorch, ONNX Runtime, CTranslate2 and `fasttext`.

The documents are of mixed lengths. Our time is the whole command's, from the file to the table,
less that of the same command on one word. A peer's is from texts in memory to results in memory.
Run it on an idle machine, under a Python that has requirements.txt.
"""

import argparse
import gzip
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pyarrow.parquet as pq
from processes import HERE, Process, Setup, print_header, print_row, ratio


class Case(NamedTuple):
    work: str
    model: str
    documents: int
    peers: list[str]
    label: str = ""


ENCODER_PEERS = ["torch", "onnx", "onnx-int8"]
SST2 = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
CASES = [
    Case("embed", "sentence-transformers/all-MiniLM-L6-v2", 200, ENCODER_PEERS),
    Case("classify", SST2, 100, ENCODER_PEERS, "POSITIVE"),
    Case("loss", "distilbert/distilgpt2", 24, ["torch", "onnx-int8", "ctranslate2-int8"]),
]


def command(setup: Setup, case: Case, name: str, precision: str | None) -> list[str]:
    words = {
        "embed": ["embed", "--model", case.model],
        "loss": ["score", "--model", case.model, "--max-tokens", "1024"],
    }.get(case.work, ["score", "--classifier", case.model, "--label", case.label])
    words += ["--precision", precision] if precision else []
    words += [str(setup.scratch / f"{name}.jsonl"), "--threads", str(setup.threads)]
    return [setup.tokensift, *words, "--out", str(setup.scratch / "out"), "--json"]


def run_ours(setup: Setup, case: Case, precision: str | None) -> tuple[float, Any]:
    """The seconds without start-up, and the results."""
    seconds = []
    for name in ["word", "texts"]:
        shutil.rmtree(setup.scratch / "out", ignore_errors=True)
        seconds.append(Process(setup, command(setup, case, name, precision)).finish()[0])
    return seconds[1] - seconds[0], np.array(pq.read_table(setup.scratch / "out")[1].to_pylist())


def start_peers(setup: Setup, case: Case, texts: list[str]) -> dict[str, Process]:
    for name, own in [("texts", texts), ("word", ["word"])]:
        lines = (json.dumps({"text": text}) + "\n" for text in own)
        (setup.scratch / f"{name}.jsonl").write_text("".join(lines))
    path = setup.scratch / "texts.json"
    path.write_text(json.dumps(texts))
    # This downloads the model, into the cache that the peers read.
    shutil.rmtree(setup.scratch / "out", ignore_errors=True)
    subprocess.run(command(setup, case, "word", None), check=True, capture_output=True)
    side = [setup.python, HERE / "pretrained_side.py"]
    arguments = [case.work, case.model, case.label, path]
    return {peer: Process(setup, [*side, peer, *arguments], tuned=True) for peer in case.peers}


def overlap(found: Any, exact: Any) -> str:
    """Of the top 20%. Vectors are ranked by their cosine to the exact one of the first document."""
    if exact.ndim == 2:
        found, exact = found @ exact[0], exact @ exact[0]
    tops = [set(np.argsort(-own)[: round(len(own) / 5)]) for own in (found, exact)]
    return f"{len(tops[0] & tops[1])} of {len(tops[1])}"


def compare(setup: Setup, case: Case, texts: list[str]) -> None:
    peers = start_peers(setup, case, texts)
    results = {name: np.array(peer.first["results"]) for name, peer in peers.items()}
    times: dict[str, list[float]] = {name: [] for name in ["f32", "int8", *peers]}
    for _ in range(setup.turns):
        for precision in ["f32", "int8"]:
            seconds, results[precision] = run_ours(setup, case, precision)
            times[precision].append(seconds)
        for name, peer in peers.items():
            times[name].append(peer.seconds_per_step(1))
    for name in {"f32", "onnx"} & results.keys():
        assert np.abs(results[name] - results["torch"]).max() < 1e-3, f"{name} has other results"
    for name, own in times.items():
        suffix = {"f32": "", "int8": "-int8"}.get(name, " ")
        rivals = (times.get(peer + suffix) for peer in ["onnx", "ctranslate2"])
        side = f"{name}: {peers[name].first['choice']}" if name in peers else f"ours, {name}"
        over_rivals = (f"{ratio(rival, own):.2f}" if rival else "" for rival in rivals)
        rates = f"{len(texts) / median(own):.1f}", f"{ratio(times['torch'], own):.2f}"
        print_row(case.model, side, *rates, *over_rivals, overlap(results[name], results["torch"]))
    for peer in peers.values():
        peer.finish()


def compare_fasttext(setup: Setup, case: Case, texts: list[str]) -> None:
    peer = start_peers(setup, case, texts)["fasttext"]
    turns = [(run_ours(setup, case, None)[0], peer.seconds_per_step(1)) for _ in range(setup.turns)]
    ours, theirs = zip(*turns, strict=True)
    megabytes = sum(len(text.encode()) for text in texts) / 1e6
    rates = (f"{megabytes / median(own):.1f}" for own in (ours, theirs))
    print_row(case.model, *rates, f"{ratio(theirs, ours):.2f}")
    peer.finish()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tokensift")
    parser.add_argument("inputs", nargs="+", type=Path, help="gzipped JSON Lines")
    parser.add_argument("--fasttext", nargs=2, action="append", metavar=("FILE", "LABEL"))
    parser.add_argument("--only", nargs="*", default=[case.work for case in CASES])
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    files = (gzip.decompress(path.read_bytes()) for path in options.inputs)
    texts = [json.loads(line)["text"] for file in files for line in file.splitlines()]
    random.Random(0).shuffle(texts)
    with tempfile.TemporaryDirectory() as scratch:
        python = Path(sys.executable)
        setup = Setup(options.tokensift, python, Path(scratch), options.threads, options.turns)
        columns = [
            "documents/s",
            "over PyTorch",
            "over ONNX Runtime",
            "over CTranslate2",
            "top 20% in common",
        ]
        print_header("model", "side", *columns)
        for case in (case for case in CASES if case.work in options.only):
            compare(setup, case, texts[: case.documents])
        print_header("model", "our MB/s on one core", "the package's", "ratio")
        for path, label in options.fasttext or []:
            case = Case("fasttext", path, len(texts), ["fasttext"], label)
            compare_fasttext(replace(setup, threads=1), case, texts)


if __name__ == "__main__":
    main()
