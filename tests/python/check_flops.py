"""check_flops.py MODEL...: PyTorch counts the FLOPs that each training run has recorded."""

import json
import sys
from pathlib import Path

import torch
from torch.utils.flop_counter import FlopCounterMode
from transformers import AutoModelForCausalLM

assert sys.argv[1:]
for folder in sys.argv[1:]:
    manifest = json.loads(Path(folder, "_manifest.json").read_text())
    rows = manifest["settings"]["steps"] * manifest["settings"]["batch_size"]
    ids = torch.zeros(rows, manifest["counts"]["tokens"] // rows, dtype=torch.long)
    model = AutoModelForCausalLM.from_pretrained(folder, attn_implementation="eager")
    with FlopCounterMode(display=False) as counter:
        model(ids, labels=ids).loss.backward()
    ratio = manifest["counts"]["flops"] / counter.get_total_flops()
    print(f"{folder}: {ratio:.5f} of PyTorch's count")
    assert abs(ratio - 1) < 1e-3
