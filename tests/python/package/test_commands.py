"""The commands as functions."""

import ast
import inspect
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tokensift
from tokensift._definitions import commands
from tokensift._stubs import stubs

COMMAND = str(Path(sys.executable).with_name("tokensift"))


def command(*words):
    return subprocess.run([COMMAND, *map(str, words)], capture_output=True, text=True)


def test_every_command_is_a_function_and_every_flag_a_keyword():
    def subcommands(*words):
        listed = command(*words, "--help").stdout.partition("Commands:\n")[2].split("\n\n")[0]
        names = [name for name in re.findall(r"^  (\S+)", listed, re.M) if name != "help"]
        return [own for name in names for own in subcommands(*words, name)] or [words]

    found = subcommands()
    assert len(found) > 30
    for words in found:
        function = getattr(tokensift, "_".join(words))
        flags = re.findall(r"^ {6}--([a-z0-9-]+)", command(*words, "--help").stdout, re.M)
        keywords = {name.rstrip("_") for name in inspect.signature(function).parameters}
        assert {flag.replace("-", "_") for flag in flags} - keywords == {"json"}, words
        assert all(f"\n    {name}" in function.__doc__ for name in keywords)


def test_the_stubs_are_those_of_the_definitions():
    stored = Path(tokensift.__file__).with_name("commands.pyi").read_text()
    help = "run: python -m tokensift._stubs > pipeline/python/tokensift/commands.pyi; ruff format"
    assert ast.dump(ast.parse(stored)) == ast.dump(ast.parse(stubs())), help
    assert len(commands()) == len(tokensift.commands.__all__)


def test_a_type_checker_takes_right_calls_and_finds_wrong_ones(tmp_path):
    (tmp_path / "user.py").write_text(
        "from pathlib import Path\n"
        "import tokensift\n"
        "pool = tokensift.tokenize([Path('a'), 'b'], seq_len=8, train_bpe=300, out='pool')\n"
        "rows: int = tokensift.select(pool, cover=pool, tokens='10B', out='x').counts['rows']\n"
        "tokensift.select(pool, top='all', out='x')\n"
        "tokensift.train(pool, model='nano', steps=1, mask='blades', out='x')\n"
        "tokensift.score(pool)\n"
    )
    line = [sys.executable, "-m", "mypy", "--strict", "user.py"]
    found = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True).stdout
    assert re.findall(r"user.py:(\d+): error", found) == ["5", "6", "7"], found


def test_a_function_makes_what_the_command_makes(tmp_path):
    ours = tokensift.select("losses", top=np.float64(0.25), lowest=True, out=tmp_path / "a", seed=1)
    line = ["select", "losses", "--top", 0.25, "--lowest", "--seed", 1, "--out"]
    theirs = json.loads(command(*line, tmp_path / "b", "--json").stdout)
    assert ours.counts.items() < theirs.items() and not ours.reused
    assert pa.table(ours) == pq.read_table(tmp_path / "b")
    assert "already done" in command(*line, ours.path).stdout
    assert tokensift.Artifact.open(ours.path).counts == ours.counts
    assert str(ours).startswith(f"selection {ours.path}: rows ")


def test_lists_mappings_and_reserved_words_are_keywords(tmp_path):
    shards = sorted(Path("raw").iterdir())
    assert tokensift.score(shards, model="warm", out=tmp_path / "s").counts["shards"] == 2
    joined = tokensift.score("pool", column="score", from_=tmp_path / "s", out=tmp_path / "j")
    assert joined.counts["rows"] == tokensift.Artifact.open("pool").counts["rows"]
    assert tokensift.select(joined, tokens=2.4e3, out=tmp_path / "t").counts["tokens"] <= 2400
    query = tokensift.sql("select count(*) as n from own", {"own": joined})
    assert query["rows"] == [{"n": joined.counts["rows"]}]
    recipe = tmp_path / "recipe.toml"
    recipe.write_text('[stages]\nfew = { command = "select", scores = "losses", top = 0.5 }')
    run = tokensift.run(recipe, out=tmp_path / "run", set={"few.top": 0.1})
    assert run["stages"]["few"]["rows"] == round(0.1 * joined.counts["rows"])
    assert tokensift.report(tmp_path / "run")["stages"] == 1
    assert "| " in str(tokensift.inspect(joined, best=1))


def test_a_table_goes_to_pyarrow_polars_and_duckdb():
    losses, pool = map(tokensift.Artifact.open, ["losses", "pool"])
    expected = pq.read_table("losses")
    assert pa.table(losses) == expected
    assert pl.DataFrame(losses)["token_scores"].to_list() == expected["token_scores"].to_pylist()
    query = "select count(*), sum(len(input_ids)) from losses join pool using (row_id)"
    assert duckdb.sql(query).fetchall() == [(pool.counts["rows"], pool.counts["tokens"])]
    assert len(pa.table(pool.table("documents"))) == pool.counts["documents"]
    assert pa.table(tokensift.Artifact.open("trained"))["step"].to_pylist() == [*range(1, 31)]
    with pytest.raises(tokensift.RunError, match='pool: has no table "skipped"'):
        pa.table(pool.table("skipped"))


def test_errors_are_typed_and_have_the_message_of_the_command(tmp_path):
    out = tmp_path / "out"
    with pytest.raises(tokensift.SettingsError, match="`top`.*at most 1"):
        tokensift.select("losses", top=2, out=out)
    with pytest.raises(tokensift.SettingsError, match="`out` is needed"):
        tokensift.run("recipe.toml")
    with pytest.raises(TypeError, match="select.*'output'"):
        tokensift.select("losses", top=0.5, output=out)
    with pytest.raises(TypeError, match="`top` must be float"):
        tokensift.select("losses", top=[0.5], out=out)
    broken = tmp_path / "\x1b[31m.jsonl"
    broken.write_text('{"body": "x"}\n')
    with pytest.raises(tokensift.RunError) as raised:
        tokensift.tokenize(broken, tokenizer="pool", seq_len=8, out=out)
    failed = command("tokenize", broken, "--tokenizer", "pool", "--seq-len", 8, "--out", out)
    assert failed.returncode == 1 and "\x1b" not in str(raised.value)
    assert failed.stderr == f"error: {raised.value}\n".replace("`text_field`", "--text-field")
    assert command("select", "--top").returncode == 2


def has_checkpoint(out):
    return any(out.glob("_partial/checkpoint-*"))


def test_work_releases_the_gil_stops_on_ctrl_c_and_resumes(tmp_path, caplog):
    def interrupt():
        while not has_checkpoint(tmp_path / "broken"):
            time.sleep(0.001)
        os.kill(os.getpid(), signal.SIGINT)

    def train(out):
        return tokensift.train("pool", model="nano", steps=300, checkpoint_every=20, out=out)

    # A shell's background job starts with Ctrl-C ignored, and Python then leaves it so.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "broken")
    resumed, unbroken = train(tmp_path / "broken"), train(tmp_path / "unbroken")
    assert "going on from the checkpoint" in caplog.text
    weights = [(own.path / "model.safetensors").read_bytes() for own in (resumed, unbroken)]
    assert weights[0] == weights[1]


def test_a_stage_without_checkpoints_stops_too(tmp_path, monkeypatch, caplog):
    def interrupt(*_):
        raise KeyboardInterrupt

    many = tmp_path / "many.jsonl"
    many.write_text(Path("raw/prose.jsonl").read_text() * 300)
    store = tokensift.tokenize(many, tokenizer="pool", seq_len=24, out=tmp_path / "many")
    monkeypatch.setattr("tokensift._waiting.Progress.advanced", interrupt)
    with pytest.raises(KeyboardInterrupt):
        tokensift.eval("warm", data=store, out=tmp_path / "loss")
    assert not caplog.text and not list(tmp_path.glob("loss/*"))


def test_the_command_stops_on_ctrl_c_without_a_traceback(tmp_path):
    line = ["train", "pool", "--model=nano", "--steps=1000000", "--checkpoint-every=5", "--out"]
    with subprocess.Popen([COMMAND, *line, tmp_path], stderr=subprocess.PIPE, text=True) as running:
        while not has_checkpoint(tmp_path) and running.poll() is None:
            time.sleep(0.01)
        running.send_signal(signal.SIGINT)
        log = running.stderr.read()
    assert running.returncode == 130 and "interrupted" in log and "Traceback" not in log


PROGRESS = "import tokensift; loss = tokensift.eval('warm', data='pool')"


def test_progress_shows_in_a_terminal_and_not_in_a_log():
    import pty
    import termios

    assert not subprocess.run([sys.executable, "-c", PROGRESS], capture_output=True).stderr
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run([sys.executable, "-c", PROGRESS], stderr=terminal, check=True)
    assert re.search(r"eval: +\d+%", os.read(screen, 9999).decode(errors="replace"))


def test_progress_shows_in_a_notebook():
    from jupyter_client.manager import run_kernel

    messages = []
    with run_kernel() as kernel:
        reply = kernel.execute_interactive(PROGRESS, output_hook=messages.append, timeout=120)
    assert reply["content"]["status"] == "ok"
    shown = "".join(str(message["content"]) for message in messages)
    assert re.search(r"eval: +\d+%", shown) and "Warning" not in shown
