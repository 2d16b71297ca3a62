"""check_tables.py ARTIFACT...: pyarrow opens each, with the documented columns and row counts."""

import json
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

ROWS = {"row_id": "uint64", "input_ids": "list of uint32", "source": "string"}
SCORED = {"row_id": "uint64", "score": "float"}
COLUMNS = {
    "store": ROWS,
    "export": ROWS,
    "scores": SCORED | {"token_scores": "list of float"},
    "selection": SCORED,
    "model": {"step": "int64", "loss": "double", "lr": "double"},
    "scorer": {"step": "int64", "target_loss": "double"},
}


def spell(kind):
    return f"list of {kind.value_type}" if pa.types.is_list(kind) else str(kind)


seen = set()
for folder in map(Path, sys.argv[1:]):
    manifest = json.loads((folder / "_manifest.json").read_text())
    kind, counts = manifest["kind"], manifest["counts"]
    learned = kind in ("model", "scorer")
    table = pq.read_table(folder / "metrics.parquet" if learned else folder)
    assert table.num_rows == counts["steps" if learned else "rows"]
    assert {name: spell(table[name].type) for name in COLUMNS[kind]} == COLUMNS[kind]
    keys = table.column(0).to_pylist()
    assert keys == sorted(set(keys))
    if kind == "store":
        documents = pq.read_table(folder / "_documents")
        assert documents.num_rows == counts["documents"]
        assert sum(documents["tokens"].to_pylist()) == counts["tokens"]
    seen.add(kind)
assert seen == set(COLUMNS)
