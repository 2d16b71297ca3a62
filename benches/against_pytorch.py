"""Times training and scoring in tokensift and in PyTorch eager, in turn, and prints the ratios.

    python benches/against_pytorch.py SHARD... --small-tokenizer FILE --large-tokenizer FILE

Both sides get the same architecture, rows, batch size and threads, in f32. The PyTorch side is the
`transformers` model with SDPA attention, no cache, inference mode for scoring, and fused AdamW. Its
batches are ready in memory, while ours come from the store within the timed step.
"""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pyarrow.parquet as pq
import torch
from transformers import GPTNeoXConfig, GPTNeoXForCausalLM

ROOT = Path(__file__).resolve().parent.parent
WARM_UP = 2
WORKS = {"train": "training step", "loss": "per-token loss", "bliss": "BLISS scoring"}


@dataclass(frozen=True)
class Case:
    preset: str
    layers: int
    width: int
    heads: int
    seq_len: int
    batch_size: int
    repeats: int


MICRO = Case("micro", layers=2, width=128, heads=4, seq_len=128, batch_size=16, repeats=20)
PYTHIA = Case("pythia-31m", layers=6, width=256, heads=8, seq_len=1024, batch_size=2, repeats=4)


def build() -> dict[str, str]:
    """Builds the command and our side of the benchmark, and returns their paths by name."""
    command = ["cargo", "build", "--release", "--bins", "--bench", "speed", "--message-format=json"]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    messages = [json.loads(line) for line in output.splitlines()]
    return {m["target"]["name"]: m["executable"] for m in messages if m.get("executable")}


def run_json(command: list[object], threads: int) -> dict[str, object]:
    environment = {**os.environ, "RAYON_NUM_THREADS": str(threads)}
    words = [str(word) for word in command]
    output = subprocess.run(words, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return dict(json.loads(output))


def pytorch_step(work: str, model: GPTNeoXForCausalLM) -> Callable[[torch.Tensor], None]:
    optimizer = torch.optim.AdamW(model.parameters(), 1e-3, betas=(0.9, 0.95), fused=True)
    score_head = torch.nn.Linear(model.config.hidden_size, 1)

    def token_losses(ids: torch.Tensor) -> torch.Tensor:
        # Shifting the targets spares a copy of the logits.
        targets = torch.nn.functional.pad(ids[:, 1:], (0, 1), value=-100)
        logits = model(ids).logits.flatten(0, 1)
        return torch.nn.functional.cross_entropy(logits, targets.flatten(), reduction="none")

    def train(ids: torch.Tensor) -> None:
        torch.autograd.backward(token_losses(ids).mean())
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()

    def score(ids: torch.Tensor) -> None:
        with torch.inference_mode():
            if work == "loss":
                token_losses(ids)
            else:
                score_head(model.gpt_neox(ids).last_hidden_state.mean(1)).sigmoid()

    return train if work == "train" else score


def time_pytorch(step: Callable[[torch.Tensor], None], batches: torch.Tensor) -> list[float]:
    seconds = []
    for batch in batches:
        start = time.perf_counter()
        step(batch)
        seconds.append(time.perf_counter() - start)
    return seconds[WARM_UP:]


def compare(case: Case, store: Path, speed: str, threads: int, rounds: int) -> None:
    rows = pq.read_table(store)["input_ids"].slice(0, 2000).to_pylist()
    full = [row for row in rows if len(row) == case.seq_len]
    count = WARM_UP + case.repeats
    batches = torch.tensor(full[: count * case.batch_size]).view(count, case.batch_size, -1)
    manifest = json.loads((store / "_manifest.json").read_text())
    config = GPTNeoXConfig.from_dict(
        {
            "vocab_size": manifest["layout"]["vocabulary_size"],
            "num_hidden_layers": case.layers,
            "hidden_size": case.width,
            "num_attention_heads": case.heads,
            "intermediate_size": 4 * case.width,
            "use_cache": False,
        },
        attn_implementation="sdpa",
    )
    model = GPTNeoXForCausalLM(config)
    for work, label in WORKS.items():
        step = pytorch_step(work, model)
        ours: list[float] = []
        theirs: list[float] = []
        for _ in range(rounds):
            command = [speed, work, case.preset, store, case.batch_size, case.repeats]
            result = run_json(command, threads)
            assert result["parameters"] == model.num_parameters(), "the architectures differ"
            assert isinstance(result["seconds"], list)
            ours += result["seconds"]
            theirs += time_pytorch(step, batches)
        tokens = case.batch_size * case.seq_len
        our_rate, their_rate = (tokens / statistics.median(side) for side in (ours, theirs))
        print(
            f"| {label} | `{case.preset}`, {case.batch_size} x {case.seq_len} | {our_rate:,.0f} "
            f"| {their_rate:,.0f} | {our_rate / their_rate:.2f} | {result['simd']} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards", nargs="+", help="text to take the rows from")
    parser.add_argument("--small-tokenizer", required=True, help="for micro; about 4,096 tokens")
    parser.add_argument("--large-tokenizer", required=True, help="for pythia-31m; GPT-NeoX's")
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--rounds", type=int, default=3, help="turns that each side takes")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    programs = build()
    print(f"Median tokens per second, {options.threads} threads, PyTorch {torch.__version__}\n")
    print("| work | model, batch | tokensift | PyTorch eager | ratio | SIMD |")
    print("|---|---|---|---|---|---|")
    for case, tokenizer in [(MICRO, options.small_tokenizer), (PYTHIA, options.large_tokenizer)]:
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder, "store")
            flags = ["--tokenizer", tokenizer, "--seq-len", case.seq_len, "--out", store, "--json"]
            run_json([programs["tokensift"], "tokenize", *options.shards, *flags], options.threads)
            compare(case, store, programs["speed"], options.threads, options.rounds)


if __name__ == "__main__":
    main()
