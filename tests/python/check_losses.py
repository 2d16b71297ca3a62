"""check_losses.py STORE (MODEL SCORES)...: `transformers` finds the stored per-token losses."""

import sys

import pyarrow.parquet as pq
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

store, *pairs = sys.argv[1:]
rows = pq.read_table(store)["input_ids"].to_pylist()
assert rows and pairs
for folder, scores in zip(pairs[::2], pairs[1::2], strict=True):
    model, info = AutoModelForCausalLM.from_pretrained(
        folder, dtype=torch.float32, output_loading_info=True
    )
    assert not any(info.values()), info
    assert any(AutoTokenizer.from_pretrained(folder).eos_token_id in row for row in rows)
    gaps = []
    for row, ours in zip(rows, pq.read_table(scores)["token_scores"].to_pylist(), strict=True):
        ids = torch.tensor(row)
        with torch.inference_mode():
            logits = model(ids[None]).logits[0, :-1]
        theirs = torch.nn.functional.cross_entropy(logits, ids[1:], reduction="none")
        gaps.append(torch.nn.functional.pad(theirs, (1, 0)) - torch.tensor(ours))
    worst = torch.cat(gaps).abs().max().item()
    print(f"{folder}: {sum(map(len, rows))} losses, the worst off by {worst:.1e}")
    assert worst < 1e-3
