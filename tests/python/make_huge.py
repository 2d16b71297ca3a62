"""make_huge.py: small files that hold very large records, in the current folder."""

import numpy as np
import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq

# 2.5 GB of text in one row group.
wide = pa.table({"text": pa.chunked_array([["The goat sleeps all day. " * 200_000] * 50] * 10)})
pq.write_table(wide, "wide.parquet", compression="zstd", use_dictionary=False)

for megabytes in [200, 1500]:
    table = pa.table({"text": ["small", "a" * (megabytes * 1_000_000), "small"]})
    options = {"compression": "zstd", "use_dictionary": False, "write_statistics": False}
    pq.write_table(table, f"{megabytes}mb.parquet", **options)
    feather.write_feather(table, f"{megabytes}mb.arrow", compression="zstd")

ids = pa.ListArray.from_arrays([0, 3, 300_000_000], np.ones(300_000_000, "int8"))
pq.write_table(pa.table({"input_ids": ids}), "ids.parquet")

deep = pa.array([1])
for _ in range(1000):
    deep = pa.StructArray.from_arrays([deep], ["a"])
pq.write_table(pa.table({"text": ["x"], "m": deep}), "deep.parquet", store_schema=False)
