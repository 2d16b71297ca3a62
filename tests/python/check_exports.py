"""check_exports.py FOLDER...: the readers of each folder's exports all find the same rows."""

import importlib.util
import json
import shutil
import sys
import tempfile
import types
from pathlib import Path

import datasets
import numpy as np

# Only Megatron's reader is wanted. Its packages' own imports bring in the whole trainer, which does
# not load under this PyTorch.
root = Path(importlib.util.find_spec("megatron").submodule_search_locations[0])
for name in ["core", "core.datasets"]:
    sys.modules[f"megatron.{name}"] = package = types.ModuleType(f"megatron.{name}")
    package.__path__ = [str(root.joinpath(*name.split(".")))]
sys.modules["megatron.core.utils"] = types.SimpleNamespace(log_single_rank=lambda *_: None)
megatron = importlib.import_module("megatron.core.datasets.indexed_dataset")


def load(kind, folder, ending):
    # A copy, because datasets takes the brackets in our folder's name for a pattern.
    with tempfile.TemporaryDirectory() as scratch:
        files = f"{shutil.copytree(folder, f'{scratch}/copy')}/part-*.{ending}"
        options = {"split": "train", "cache_dir": scratch, "keep_in_memory": True}
        return datasets.load_dataset(kind, data_files=files, **options)


def check_megatron(folder, rows, masks, wide):
    for prefix, lists in [("train", rows)] + ([("train_loss_mask", masks)] if masks else []):
        found = megatron.IndexedDataset(str(folder / prefix))
        assert [found[number].tolist() for number in range(len(found))] == lists
    found = megatron.IndexedDataset(str(folder / "train"))
    kind = megatron.DType.optimal_dtype(70_001 if wide else 300)
    builder, bounds = megatron.IndexedDatasetBuilder("own.bin", kind), found.document_indices
    for first, end in zip(bounds, bounds[1:], strict=False):
        builder.add_document(np.concatenate(rows[first:end]), [len(r) for r in rows[first:end]])
    builder.finalize("own.idx")
    for ending in ["bin", "idx"]:
        assert Path(f"own.{ending}").read_bytes() == (folder / f"train.{ending}").read_bytes()
    return len(bounds) - 1


datasets.disable_progress_bars()
for folder in map(Path, sys.argv[1:]):
    table = load("parquet", folder / "parquet", "parquet").to_dict()
    rows, masks = table["input_ids"], table.get("loss_mask")
    ids = np.concatenate(rows).tolist()
    wide = max(ids) > 65_535
    assert bool(masks) == folder.name.startswith("tokens")
    assert wide == folder.name.startswith("wide")

    counts = json.loads((folder / "jsonl/_manifest.json").read_text())["counts"]
    assert len(load("json", folder / "jsonl", "jsonl")) == counts["documents"] > 0
    documents = check_megatron(folder / "megatron", rows, masks, wide)
    assert documents == (counts["documents"] if wide else len(rows))

    # Neither of these is on PyPI. Both read their files with numpy.
    shard = folder / "llmc/train_000000.bin"
    stream = np.fromfile(shard, "<u4" if wide else "<u2", offset=1024).tolist()
    header = [20240801, 7] if wide else [20240520, 1]
    assert np.fromfile(shard, "<i4", 256).tolist() == [*header, len(stream)] + [0] * 253
    assert stream == [0, *(ids[:-1] if ids[-1] == 0 else ids)]
    if not wide:
        assert np.memmap(folder / "nanogpt/train.bin", np.uint16, "r").tolist() == ids
    if masks:
        found = np.fromfile(folder / "nanogpt/train.mask", bool)
        assert np.array_equal(found, np.concatenate(masks))
