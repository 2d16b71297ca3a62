"""check_ids.py STORE...: each store holds exactly the ids that `tokenizers` gives its shards."""

import gzip
import json
import sys
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq
from tokenizers import Tokenizer


def texts_of(path):
    data = path.read_bytes()
    if data.startswith(b"PAR1"):
        return pq.read_table(path)["text"].to_pylist()
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    return [json.loads(line)["text"] for line in data.splitlines() if line.strip()]


for store in map(Path, sys.argv[1:]):
    manifest = json.loads((store / "_manifest.json").read_text())
    tokenizer = Tokenizer.from_file(str(store / "_tokenizer.json"))
    tokenizer.encode_special_tokens = True
    end = tokenizer.token_to_id(manifest["layout"]["eos_token"])
    table, checked = pq.read_table(store), 0
    for shard in (entry for entry in manifest["inputs"] if entry["role"].startswith("shard ")):
        texts = [text for text in texts_of(store / shard["path"]) if text]
        rows = table.filter(pc.field("source") == shard["role"].removeprefix("shard "))
        found, start = pc.list_flatten(rows["input_ids"]).to_numpy(), 0
        encodings = tokenizer.encode_batch(texts, add_special_tokens=False)
        for text, encoding in zip(texts, encodings, strict=True):
            expected = [*encoding.ids, end]
            stored = found[start : start + len(expected)].tolist()
            assert stored == expected, (store, text[:200], stored[:50], expected[:50])
            start += len(expected)
        assert start == len(found)
        checked += start
    assert checked == manifest["counts"]["tokens"] > 0
    print(f"{store}: {checked} ids agree")
