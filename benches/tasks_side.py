"""The peer of tasks.py: tasks_side.py MODEL FILE LIMIT. It talks as speed.rs does."""

import contextlib
import importlib
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import lm_eval
import torch
from lm_eval.api.task import ConfigurableTask
from lm_eval.models.huggingface import HFLM
from transformers import AutoModelForCausalLM, AutoTokenizer

# By name, since mypy would take our folder `datasets` for it.
datasets = importlib.import_module("datasets")

BATCH_SIZES = (4, 8, 32)
#: The batch size is chosen on this many items.
TRIAL = 12


def main() -> None:
    name, file, limit = sys.argv[1:]
    torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))
    lines = Path(file).read_bytes().splitlines()
    data = datasets.Dataset.from_list([json.loads(line) for line in lines])
    config = {"task": "task", "output_type": "multiple_choice", "test_split": "items"}
    fields = {"doc_to_choice": "choices", "doc_to_target": "gold"}
    functions = {
        "doc_to_text": lambda item: item["query"].rstrip(),
        "custom_dataset": lambda **_: datasets.DatasetDict(items=data),
    }
    task = ConfigurableTask(config=config | fields | functions)
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    tokenizer = AutoTokenizer.from_pretrained(name)

    def run(batch_size: int, items: int) -> tuple[float, Any]:
        harness = HFLM(model, tokenizer=tokenizer, batch_size=batch_size)
        started = time.perf_counter()
        with contextlib.redirect_stdout(sys.stderr):
            found = lm_eval.evaluate(harness, {"task": task}, limit=items, bootstrap_iters=0)
        return time.perf_counter() - started, found["results"]["task"]["acc,none"]

    run(max(BATCH_SIZES), TRIAL)
    best = min(BATCH_SIZES, key=lambda size: run(size, TRIAL)[0])
    print(json.dumps({"batch_size": best, "acc": run(best, int(limit))[1]}), flush=True)
    for line in sys.stdin:
        print(sum(run(best, int(limit))[0] for _ in range(int(line))), flush=True)


if __name__ == "__main__":
    main()
