"""check_dsir.py POOL TARGET SUMS MEANS: `data-selection` gives the rows the stored weights."""

import itertools
import json
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from data_selection import HashedNgramDSIR
from tokenizers import Tokenizer

pool, target, sums, means = sys.argv[1:]
tokenizer = Tokenizer.from_file(f"{pool}/_tokenizer.json")
end = json.loads(Path(pool, "_manifest.json").read_text())["layout"]["eos_id"]


def texts(store):
    for row in pq.read_table(store)["input_ids"].to_pylist():
        stretches = itertools.groupby(row, lambda token: token == end)
        yield "\n".join(tokenizer.decode(list(ids)) for is_end, ids in stretches if not is_end)


def records(store):
    return ({"text": text} for text in texts(store))


dsir = HashedNgramDSIR(
    [pool],
    [target],
    "dsir-cache",
    raw_load_dataset_fn=records,
    target_load_dataset_fn=records,
    num_proc=1,
)
dsir.fit_importance_estimator("all")
features = [dsir.featurizer(text) for text in texts(pool)]
weights = np.array([dsir.importance_estimator(counts) for counts in features])
for scores, theirs in [(sums, weights), (means, weights / [counts.sum() for counts in features])]:
    worst = np.abs(pq.read_table(scores)["score"].to_numpy() - theirs).max()
    print(f"{len(theirs)} {scores} of deviation {theirs.std():.2f}, the worst off by {worst:.1e}")
    assert worst < 1e-4 * theirs.std()
