"""make_tasks.py EVAL OUT: writes tasks that EVAL has only in llm-foundry's form with their Hugging
Face columns too, so that both of our readers can be checked."""

import json
import re
import sys
from pathlib import Path

source, out = map(Path, sys.argv[1:])


def logiqa(item):
    context, question, choices = re.split("\nQuestion: |\nChoices: ", item["query"], maxsplit=2)
    options = [line[3:] for line in choices.strip().split("\n")]
    label = "abcd"[item["gold"]]
    return {"context": context[9:], "question": question, "options": options, "label": label}


def hellaswag(item):
    activity, text = item["query"].split(": ", 1)
    first, _, last = text.rpartition(". ")
    return {
        "activity_label": activity,
        "ctx_a": f"[header] {first} [title] Go on. [step]",
        "ctx_b": last.swapcase(),
        "endings": [f"[substeps] {choice} " for choice in item["choices"]],
        "label": str(item["gold"]),
    }


def lambada(item):
    return {"text": f"{item['context']} {item['continuation']}"}


out.mkdir()
for name, convert in [
    ("logi_qa", logiqa),
    ("hellaswag_part", hellaswag),
    ("lambada_openai", lambada),
]:
    items = map(json.loads, (source / f"{name}.jsonl").read_text().splitlines())
    lines = [json.dumps(convert(item)) + "\n" for item in items]
    (out / f"{convert.__name__}.jsonl").write_text("".join(lines))
