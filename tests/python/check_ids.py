"""check_ids.py STORE...: each store holds exactly the ids that `tokenizers` gives its shards."""

import csv
import gzip
import io
import json
import re
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from tokenizers import Tokenizer


def records_of(path):
    data = path.read_bytes()
    if data.startswith(b"PAR1"):
        return pq.read_table(path).to_pylist()
    if data.startswith(b"\xff\xff\xff\xff"):
        return pa.ipc.open_stream(data).read_all().to_pylist()
    text = (gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data).decode()
    if ".csv" in path.suffixes:
        return list(csv.DictReader(io.StringIO(text)))
    lines = [line for line in text.split("\n") if line.strip()]
    return [{"text": line} if ".txt" in path.suffixes else json.loads(line) for line in lines]


def fill(template, record):
    def value(match):
        found = record
        for key in match[1].split("."):
            found = found[key]
        return found.decode() if isinstance(found, bytes) else found or ""

    return re.sub(r"\{(.+?)\}", value, template.replace("\\n", "\n"))


def documents(records, settings, tokenizer, end):
    """Each document's ids, and how many of them are context by lm-evaluation-harness's rule."""
    if settings.get("prepacked"):
        return [(record["input_ids"], 0) for record in records]
    template = settings.get("template", "{" + settings.get("text_field", "text") + "}")
    fields = "".join(re.findall(r"\{.+?\}", template))
    records = [record for record in records if fill(fields, record)]
    prompts = [fill(settings.get("prompt", ""), record) for record in records]
    texts = [prompt + fill(template, rest) for prompt, rest in zip(prompts, records, strict=True)]
    contexts = [prompt.rstrip(" ") for prompt in prompts]
    encoded = (tokenizer.encode_batch(x, add_special_tokens=False) for x in (texts, contexts))
    return [([*whole.ids, end], len(context)) for whole, context in zip(*encoded, strict=True)]


for store in map(Path, sys.argv[1:]):
    manifest = json.loads((store / "_manifest.json").read_text())
    tokenizer = Tokenizer.from_file(str(store / "_tokenizer.json"))
    tokenizer.encode_special_tokens = True
    end = tokenizer.token_to_id(manifest["layout"]["eos_token"])
    table, checked, settings = pq.read_table(store), 0, manifest["settings"]
    for shard in (entry for entry in manifest["inputs"] if entry["role"].startswith("shard ")):
        rows = table.filter(pc.field("source") == shard["role"].removeprefix("shard "))
        found, start = pc.list_flatten(rows["input_ids"]).to_numpy(), 0
        mask = pc.list_flatten(rows["loss_mask"]).to_numpy() if "prompt" in settings else None
        for ids, context in documents(records_of(store / shard["path"]), settings, tokenizer, end):
            stored = found[start : start + len(ids)].tolist()
            assert stored == ids, (store, start, stored[:50], ids[:50])
            if mask is not None:
                expected = [at >= context for at in range(len(ids))]
                assert mask[start : start + len(ids)].tolist() == expected, (store, start)
            start += len(ids)
        assert start == len(found)
        checked += start
    assert checked == manifest["counts"]["tokens"] > 0
    print(f"{store}: {checked} ids agree")
