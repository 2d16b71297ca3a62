"""The peers of `pretrained.py`: PyTorch, ONNX Runtime, CTranslate2 and the `fasttext` package.

`pretrained_side.py PEER WORK MODEL LABEL TEXTS.json` prints a line of JSON with its results. Then,
for each number on standard input, it goes through the texts that often, and prints the seconds.
"""

import contextlib
import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ctranslate2
import fasttext
import numpy as np
import onnxruntime
import torch
import transformers
from onnx import TensorProto
from onnxruntime.quantization import quantize_dynamic
from onnxruntime.transformers.optimizer import optimize_model
from torch import Tensor

Network = Callable[[Tensor, Tensor], Tensor]
Run = Callable[[list[str]], list[Any]]
BATCH_SIZES = (1, 4, 16)
CLASSES: dict[str, Any] = {
    "embed": transformers.AutoModel,
    "classify": transformers.AutoModelForSequenceClassification,
    "loss": transformers.AutoModelForCausalLM,
}
#: MiniLM's `max_seq_length`, DistilBERT's positions, and a window of GPT-2 with its start token.
LENGTHS = {"embed": 256, "classify": 512, "loss": 1025}


class FirstOutput(torch.nn.Module):
    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Any:
        return self.model(input_ids=input_ids, attention_mask=attention_mask)[0]


def onnx_networks(work: str, name: str, int8: bool, folder: Path) -> dict[str, Network]:
    """The exported graph, and that graph after ONNX Runtime's fusions for transformers."""
    model = CLASSES[work].from_pretrained(name, attn_implementation="eager").eval()
    model.config.use_cache = False
    plain, fused = folder / f"{work}-plain.onnx", folder / f"{work}-fused.onnx"
    names = ["input_ids", "attention_mask"]
    if not fused.exists():
        mask = torch.tril(torch.ones(2, 8, dtype=torch.long), 6)
        axes = {name: {0: "rows", 1: "tokens"} for name in names}
        module = FirstOutput(model).eval()
        torch.onnx.export(
            module, (mask, mask.clone()), plain, input_names=names, dynamic_axes=axes, dynamo=False
        )
        sizes = model.config.num_attention_heads, model.config.hidden_size
        optimize_model(str(plain), "gpt2" if work == "loss" else "bert", *sizes).save_model_to_file(
            str(fused)
        )

    def open_graph(path: Path) -> Network:
        if int8:
            source, path = path, path.with_suffix(".int8.onnx")
            extra = {"DefaultTensorType": TensorProto.FLOAT}
            # Without VNNI, a full range of weights overflows its 16-bit sums.
            quantize_dynamic(source, path, per_channel=True, reduce_range=True, extra_options=extra)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        session = onnxruntime.InferenceSession(path, options)
        types = [np.int32 if "32" in own.type else np.int64 for own in session.get_inputs()]

        def run(*inputs: Tensor) -> Tensor:
            arrays = (own.numpy().astype(kind) for own, kind in zip(inputs, types, strict=True))
            return torch.from_numpy(session.run(None, dict(zip(names, arrays, strict=True)))[0])

        return run

    return {"plain": open_graph(plain), "fused": open_graph(fused)}


def batched(work: str, tokenizer: Any, network: Network, label: int, size: int) -> Run:
    """Tokenizes, sorts by length, and pads each batch to its longest row."""

    def results(ids: Tensor, mask: Tensor) -> Tensor:
        if work == "loss":
            logits = network(ids[:, :-1], mask[:, :-1]).flatten(0, 1)
            each = torch.nn.functional.cross_entropy(logits, ids[:, 1:].flatten(), reduction="none")
            return (each.view(len(ids), -1) * mask[:, 1:]).sum(1) / mask[:, 1:].sum(1)
        if work == "classify":
            return network(ids, mask).softmax(1)[:, label]
        return torch.nn.functional.normalize((network(ids, mask) * mask[..., None]).sum(1))

    @torch.inference_mode()
    def run(texts: list[str]) -> list[Any]:
        start = tokenizer.eos_token if work == "loss" else ""
        texts = [start + text for text in texts]
        rows = tokenizer(texts, truncation=True, max_length=LENGTHS[work]).input_ids
        order = sorted(range(len(rows)), key=lambda number: len(rows[number]))
        found: dict[int, Any] = {}
        for first in range(0, len(order), size):
            numbers = order[first : first + size]
            own = [torch.tensor(rows[number]) for number in numbers]
            ids = torch.nn.utils.rnn.pad_sequence(own, batch_first=True)
            mask = torch.arange(ids.shape[1]) < torch.tensor([[len(row)] for row in own])
            found |= zip(numbers, results(ids, mask.long()).tolist(), strict=True)
        return [found[number] for number in range(len(rows))]

    return run


def ctranslate2_runs(name: str, tokenizer: Any, folder: Path) -> dict[str, Run]:
    """Per-token losses in int8, with the threads on one batch or each on its own."""
    converter = ctranslate2.converters.TransformersConverter(name)
    path = converter.convert(str(folder / "ctranslate2"), quantization="int8", force=True)

    def scorer(threads: dict[str, int], size: int) -> Run:
        generator = ctranslate2.Generator(path, compute_type="int8", **threads)

        def run(texts: list[str]) -> list[Any]:
            texts = [tokenizer.eos_token + text for text in texts]
            rows = tokenizer(texts, truncation=True, max_length=LENGTHS["loss"]).input_ids
            rows = [tokenizer.convert_ids_to_tokens(row) for row in rows]
            scored = generator.score_batch(rows, max_batch_size=size, max_input_length=0)
            return [-float(np.mean(row.log_probs)) for row in scored]

        return run

    alone = {"intra_threads": 1, "inter_threads": 1}
    return {
        f"{kind}, batches of {size}": scorer(alone | {kind: torch.get_num_threads()}, size)
        for kind in alone
        for size in BATCH_SIZES[:2]
    }


def seconds(run: Run, texts: list[str]) -> float:
    started = time.perf_counter()
    run(texts)
    return time.perf_counter() - started


def fastest(peer: str, work: str, name: str, label: str, texts: list[str]) -> tuple[str, Run]:
    if peer == "fasttext":
        model = fasttext.load_model(name)
        return "", lambda own: model.predict([text.replace("\n", " ") for text in own])[0]
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    folder = Path(sys.argv[-1]).parent
    networks: dict[str, Network] = {}
    runs: dict[str, Run] = {}
    if peer == "torch":
        networks = {"SDPA": FirstOutput(CLASSES[work].from_pretrained(name).eval())}
    elif peer == "ctranslate2-int8":
        runs = ctranslate2_runs(name, tokenizer, folder)
    else:
        networks = onnx_networks(work, name, peer == "onnx-int8", folder)
    index = transformers.AutoConfig.from_pretrained(name).label2id.get(label, 0)
    runs |= {
        f"{graph}, batches of {size}": batched(work, tokenizer, network, index, size)
        for graph, network in networks.items()
        for size in BATCH_SIZES[: 2 if work == "loss" else 3]
    }
    # Neighbours in length, so that a batch has no more padding than it will have in the whole run.
    count = 4 if work == "loss" else 16
    trial = sorted(texts, key=len)[len(texts) // 2 :][:count]
    times = {key: min(seconds(run, trial) for _ in range(2)) for key, run in runs.items()}
    best = min(times, key=times.__getitem__)
    return best, runs[best]


def main() -> None:
    peer, work, name, label, path = sys.argv[1:]
    texts = json.loads(Path(path).read_text())
    torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))
    with contextlib.redirect_stdout(sys.stderr):
        choice, run = fastest(peer, work, name, label, texts)
    print(json.dumps({"choice": choice, "results": run(texts)}), flush=True)
    for line in sys.stdin:
        print(sum(seconds(run, texts) for _ in range(int(line))), flush=True)


if __name__ == "__main__":
    main()
