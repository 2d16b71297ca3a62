"""The token masks, against `tokensift train` and against plain PyTorch."""

import functools
import gc
import io
import json

import pyarrow as pa
import pytest
import torch
import torch.nn.functional as F
import transformers
from loops import BLADE, LR, MASKS, adamw, assert_same, load, train

import tokensift
from tokensift.torch import AutoMask, Blade, Rho1, Rows, TokenMask

CASES = {
    "none": ("pool", "none", {}),
    "random": ("ragged", "random", {"keep": 0.3, "seed": 2}),
    "rho1 with a model": ("ragged", "rho1", {"reference": "warm", "keep_per": "row"}),
    "rho1 with stored losses": ("pool", "rho1", {"reference": "losses"}),
    "rho1 with a target": ("pool", "rho1", {"target": "target", "reference_steps": 25}),
    "blade": ("pool", "blade", BLADE),
    "blade on short rows": ("ragged", "blade", BLADE | {"keep": 0.4, "penalty": 1.0, "seed": 1}),
    "soft blade": ("pool", "blade", BLADE | {"soft": 0.5}),
    "auto": ("pool", "auto", BLADE | {"reference_lr": 3e-3}),
}


def ours(data, steps, out, **settings):
    usual = {"schedule": "constant", "warmup_steps": 0, "weight_decay": 0, "batch_size": 4}
    return tokensift.train(data, steps=steps, lr=LR, out=out, **usual | settings)


@pytest.mark.parametrize("case", CASES)
def test_a_mask_keeps_the_tokens_that_train_keeps(tmp_path, case):
    data, name, settings = CASES[case]
    start, own = "warm", {"reference_lr": LR} if "target" in settings else {}
    own |= settings
    reference = own.pop("reference", None)
    if reference:  # A model has no excess loss over itself.
        start = tokensift.train("target", model="nano", steps=5, out=tmp_path / "start").path
        (start / "_manifest.json").unlink()
    rows = Rows(
        data, 4, seed=own.get("seed", 0), reference="losses" if reference == "losses" else None
    )
    own |= {"reference": load()} if reference == "warm" else {}
    own |= {"rows": rows} if name in ("blade", "auto") else {}
    history = train(MASKS[name](load(start), **own), rows, 11)

    # A run keeps the mask of its last step. BLADE synchronizes before steps 1, 5 and 9.
    for steps in range(1, 12) if name != "none" else [11]:
        model = ours(data, steps, tmp_path / str(steps), model=start, mask=name, **settings)
        for at, row in enumerate([] if name == "none" else masked_rows(model)):
            kept = (history[steps - 1][1][at] >= 1).tolist()
            assert kept == row["loss_mask"] + [False] * (len(kept) - len(row["loss_mask"]))
    metrics = pa.table(model).to_pydict()
    assert_same([loss for loss, _ in history], metrics["loss"])
    assert [int((weights > 0).sum()) for _, weights in history] == metrics["kept_tokens"]
    if name == "auto":
        assert len(set(metrics["kept_tokens"])) == 2


def masked_rows(model):
    rows = json.loads((model.path / "masked-rows.json").read_text())
    assert len(rows) == 4
    return rows


@pytest.mark.parametrize("name", ["rho1", "blade"])
def test_the_defaults_are_those_of_train(tmp_path, name):
    lr = tokensift.inspect("trained")["settings"]["lr"]
    model = ours("pool", 12, tmp_path, model="warm", mask=name, target="target", reference_lr=lr)
    rows = Rows("pool", 4)
    mask = MASKS[name](
        load(), target="target", steps=12, **{"rows": rows} if name == "blade" else {}
    )
    assert_same([loss for loss, _ in train(mask, rows, 12)], pa.table(model)["loss"].to_pylist())


def test_accumulated_batches_match_one_large_batch():
    def run(accumulation):
        rows = Rows("pool", 8 // accumulation)
        mask = Blade(load(), rows=rows, keep_per="row", accumulation=accumulation, **BLADE)
        return train(mask, rows, 10)

    assert_same(run(4), run(1))


@pytest.mark.parametrize("name", ["random", "rho1", "blade", "auto"])
def test_a_state_resumes_the_run(name):
    def start():
        settings = {"random": {}, "rho1": {"target": "target", "steps": 9}}.get(name, BLADE)
        mask = MASKS[name](load(), **settings)
        return mask, Rows("pool", 4), adamw(mask.model)

    mask, rows, optimizer = start()
    unbroken = train(mask, rows, 11, optimizer)
    mask, rows, optimizer = start()
    history, file = train(mask, rows, 7, optimizer), io.BytesIO()
    torch.save([own.state_dict() for own in (mask.model, mask, rows, optimizer)], file)
    mask, rows, optimizer = start()
    states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for own, state in zip((mask.model, mask, rows, optimizer), states, strict=True):
        own.load_state_dict(state)
    torch.testing.assert_close(history + train(mask, rows, 4, optimizer), unbroken, atol=0, rtol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_under_autocast_the_model_and_the_reference_both_learn(dtype):
    def run(**settings):
        rows = Rows("pool", 4)
        return train(Blade(load(), rows=rows, **BLADE), rows, 10, **settings)

    exact, cast = run(), run(context=functools.partial(torch.autocast, "cpu", dtype))
    assert 0 < max(abs(a[0] - b[0]) for a, b in zip(exact, cast, strict=True)) < 0.15
    # Rounding reorders the tokens near the cut. Unrelated masks would agree on 52%.
    assert min((a[1] == b[1]).float().mean() for a, b in zip(exact, cast, strict=True)) > 0.8


SMALL = {"vocab_size": 300, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
MORE = {"intermediate_size": 48, "num_key_value_heads": 1, "head_dim": 16, "pad_token_id": 0}
FAMILIES = {"gpt2": {}, "opt": {"ffn_dim": 48}, "llama": MORE, "gemma2": MORE, "mamba": {}}
FAMILIES["mixtral"] = MORE | {"num_local_experts": 3}


@pytest.mark.parametrize("family", FAMILIES)
def test_any_causal_model_gets_its_own_loss_and_gradient_and_can_take_blade(family):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(family, **SMALL | FAMILIES[family])
    model = transformers.AutoModelForCausalLM.from_config(config).eval()
    batch = next(iter(Rows("ragged", 6)))
    inputs = {name: own for name, own in batch.items() if name != "row_id"}
    losses = [TokenMask(model).loss(batch), model(**inputs).loss]
    found = [(loss, torch.autograd.grad(loss, [*model.parameters()])) for loss in losses]
    torch.testing.assert_close(*found)
    model.gradient_checkpointing_enable()
    mask = Blade(model.train(), **BLADE)
    history = train(mask, Rows("ragged", 4), 9)
    assert history[-1][0] < history[0][0] and abs(mask.kept_share - 0.6) < 0.02
    assert all(module.training for module in model.modules())


def test_rho1_on_distilgpt2_is_the_papers_formula(tmp_path):
    store = tokensift.tokenize("raw", tokenizer="distilbert/distilgpt2", seq_len=32, out=tmp_path)
    model, reference = load("distilbert/distilgpt2").eval(), load("openai-community/gpt2")
    batch = next(iter(Rows(store, 2)))
    mask = Rho1(model, reference=reference)
    found = mask.loss(batch)
    ids = batch["input_ids"]
    own, other = (
        F.cross_entropy(one(ids).logits[:, :-1].mT.double(), ids[:, 1:], reduction="none").flatten()
        for one in (model, reference.eval())
    )
    kept = (own - other).topk(round(0.6 * len(own))).indices.sort().values
    assert mask.weights[:, 1:].flatten().nonzero().flatten().tolist() == kept.tolist()
    expected = own[kept].mean()
    weight = model.transformer.h[0].mlp.c_fc.weight
    torch.testing.assert_close(found, expected.float(), atol=1e-4, rtol=0)
    # Rounding in f32 moves it by 2e-4 to 4e-4 of its norm, depending on the CPU.
    (gradient,), (exact,) = (torch.autograd.grad(loss, weight) for loss in (found, expected))
    assert (gradient - exact).norm() < 2e-3 * exact.norm()


def peak_bytes(work):
    gc.collect()
    activities = [torch.profiler.ProfilerActivity.CPU]
    with torch.profiler.profile(activities=activities, profile_memory=True) as profile:
        work()
    events = [own for own in profile.profiler.kineto_results.events() if own.name() == "[memory]"]
    changes = [own.nbytes() for own in sorted(events, key=lambda own: own.start_ns())]
    return torch.tensor(changes).cumsum(0).max().item()


def test_no_step_holds_two_sets_of_logits():
    sizes = SMALL | {"vocab_size": 8000, "hidden_size": 8, "num_hidden_layers": 1}
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes))
    rows, logits = Rows("pool", 32), 32 * 24 * 8000 * 4
    batch = next(iter(rows))["input_ids"]
    assert peak_bytes(lambda: model(batch, labels=batch).loss.backward()) > 2 * logits
    assert (
        logits
        < peak_bytes(lambda: train(AutoMask(model, rows=rows, **BLADE), rows, 6))
        < 1.5 * logits
    )


def test_left_padding_and_validation_change_nothing():
    mask = Blade(load(), **BLADE)
    row = next(iter(Rows("pool", 1)))["input_ids"]
    padded = {
        "input_ids": F.pad(row, (3, 0)),
        "attention_mask": F.pad(torch.ones_like(row), (3, 0)),
    }
    with torch.no_grad():
        torch.testing.assert_close(mask.loss(padded), mask.model(row, labels=row).loss)
    assert mask.batches == 0 and mask.copy is None


def test_what_cannot_work_is_refused(tmp_path):
    model, batch = load(), next(iter(Rows("pool", 2)))
    other = tokensift.tokenize("raw", train_bpe=280, seq_len=24, out=tmp_path / "other")
    small = transformers.GPT2LMHeadModel(transformers.GPT2Config(**SMALL | {"vocab_size": 99}))
    for cause, attempt in {
        "needs `target`": lambda: Blade(model),
        "`keep` must be": lambda: Blade(model, target="target", keep=60),
        "`soft` cannot": lambda: Blade(model, target="target", keep=0.5, soft=2),
        "Rho-1 needs": lambda: Rho1(model).loss(batch),
        "has only 99": lambda: Blade(small, target="target"),
        "is not the tokenizer": lambda: Blade(model, target=other, rows=Rows("pool", 2)).loss(
            batch
        ),
        "batch_size=None": lambda: TokenMask(model).loss({"input_ids": batch["input_ids"][None]}),
        "lower `reference_lr`": lambda: Blade(model, **BLADE | {"reference_lr": 1e30}).loss(batch),
    }.items():
        with pytest.raises(tokensift.Error, match=cause):
            attempt()
