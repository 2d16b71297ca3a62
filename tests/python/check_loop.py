"""check_loop.py LOOP.py MODEL: the loop learns, and its first step is that of MODEL's training."""

import contextlib
import io
import runpy
import sys

import pyarrow.parquet as pq

with contextlib.redirect_stdout(io.StringIO()) as printed:
    runpy.run_path(sys.argv[1])
steps = [line.split() for line in printed.getvalue().splitlines()]
losses, kept = [float(step[3]) for step in steps], int(steps[0][5])
ours = pq.read_table(f"{sys.argv[2]}/metrics.parquet").to_pylist()[0]
assert kept == ours["kept_tokens"] < ours["tokens"], (kept, ours)
assert abs(losses[0] - ours["loss"]) < 1e-3, (losses[0], ours)
assert losses[-1] < losses[0] - 0.05, losses
