"""make_qwen2.py MODEL OUT...: random Qwen2 folders with the tokenizer of MODEL, the first tied."""

import shutil
import sys

import torch
from transformers import Qwen2Config, Qwen2ForCausalLM

source, *folders = sys.argv[1:]
torch.manual_seed(0)
for folder in folders:
    config = Qwen2Config(
        vocab_size=320,
        hidden_size=48,
        intermediate_size=70,
        num_hidden_layers=2,
        num_attention_heads=6,
        num_key_value_heads=2,
        rope_parameters={"rope_type": "default", "rope_theta": 1e6},
        tie_word_embeddings=folder == folders[0],
    )
    model = Qwen2ForCausalLM(config)
    for weight in model.parameters():
        weight.data += 0.2 * torch.randn_like(weight)
    model.to(torch.bfloat16).save_pretrained(folder)
    for name in ["tokenizer.json", "tokenizer_config.json"]:
        shutil.copy(f"{source}/{name}", folder)
