"""PyTorch's side of peers.py: torch_side.py SPEC, where SPEC is JSON. It talks as speed.rs does."""

import copy
import itertools
import json
import sys
import time
from collections.abc import Callable, Iterator

import pyarrow.parquet as pq
import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch_model import LanguageModel, ScoreModel, Trunk

Step = Callable[[], object]
Forward = Callable[[Tensor], Tensor]
SYNC_EVERY, REFERENCE_STEPS, KEEP, PENALTY = 10, 4, 0.6, 0.2
SOLVER_STEPS, SOLVER_RATE, DECAY = 3, 0.01, 1e-6
SPEC = json.loads(sys.argv[1])


def runner(model: nn.Module) -> Forward:
    forward: Forward = torch.compile(model) if SPEC["compile"] else model
    return torch.autocast("cpu", torch.bfloat16)(forward) if SPEC["autocast"] else forward


def adamw(model: nn.Module) -> torch.optim.AdamW:
    return torch.optim.AdamW(model.parameters(), 1e-4, betas=(0.9, 0.95), fused=True)


def descend(loss: Tensor, optimizer: torch.optim.AdamW) -> None:
    torch.autograd.backward(loss)
    nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], 1.0, foreach=True)
    optimizer.step()
    optimizer.zero_grad()


def train(model: LanguageModel, batches: Iterator[Tensor]) -> Step:
    forward, optimizer = runner(model), adamw(model)
    return lambda: descend(forward(next(batches)).mean(), optimizer)


def score(model: nn.Module, batches: Iterator[Tensor]) -> Step:
    forward = runner(model)

    def step() -> Tensor:
        with torch.inference_mode():
            return forward(next(batches))

    return step


def blade(proxy: LanguageModel, batches: Iterator[Tensor]) -> Step:
    frozen, learning = copy.deepcopy(proxy), copy.deepcopy(proxy)
    run_proxy, run_frozen, run_learning = map(runner, (proxy, frozen, learning))
    optimizer, steps = adamw(proxy), itertools.count()

    def keep(ids: Tensor, losses: Tensor) -> Tensor:
        with torch.no_grad():
            excess = (losses - run_frozen(ids)).flatten()
        return excess.topk(round(KEEP * len(excess)), sorted=False).indices

    def synchronize() -> None:
        learning.load_state_dict(proxy.state_dict())
        fresh = adamw(learning)
        for ids in itertools.islice(batches, REFERENCE_STEPS):
            with torch.no_grad():
                kept = keep(ids, run_proxy(ids))
            penalty = run_learning(ids).flatten()[kept].mean()
            descend(run_learning(next(batches)).mean() + PENALTY * penalty, fresh)
        frozen.load_state_dict(learning.state_dict())

    def step() -> None:
        if next(steps) % SYNC_EVERY == 0:
            synchronize()
        losses = run_proxy(ids := next(batches))
        descend(losses.flatten()[keep(ids, losses)].mean(), optimizer)

    return step


def bliss(proxy: LanguageModel, batches: Iterator[Tensor]) -> Step:
    """torch.compile cannot differentiate twice, so only the first-order passes are compiled."""
    scorer, named = ScoreModel(copy.deepcopy(proxy.trunk)), dict(proxy.named_parameters())
    run_proxy, run_scorer, weights = runner(proxy), runner(scorer), list(named.values())
    proxy_optimizer, scorer_optimizer = adamw(proxy), adamw(scorer)

    def lower(ids: Tensor, losses: Tensor) -> Tensor:
        with torch.no_grad():
            importance = run_scorer(ids).softmax(0)
        return importance @ losses.mean(1) + DECAY * sum(w.square().sum() for w in weights)

    def row_loss(at: dict[str, Tensor], row: Tensor) -> Tensor:
        return torch.mean(torch.func.functional_call(proxy, at, (row[None],)))

    def influences(ids: Tensor, z: list[Tensor]) -> Tensor:
        at = {name: weight.detach() for name, weight in named.items()}
        with sdpa_kernel(SDPBackend.MATH):
            gradients = torch.func.vmap(torch.func.grad(row_loss), (None, 0))(at, ids).values()
        terms = [g.flatten(1) @ v.flatten() for g, v in zip(gradients, z, strict=True)]
        return torch.stack(terms).sum(0)

    def step() -> None:
        first, curvature, judged = itertools.islice(batches, 3)
        descend(lower(first, run_proxy(first)), proxy_optimizer)
        target = torch.autograd.grad(run_proxy(next(batches)).mean(), weights)
        z = [SOLVER_RATE * slope for slope in target]
        with sdpa_kernel(SDPBackend.MATH):  # The fused kernel has no second derivative.
            losses = proxy(curvature)
        slopes = torch.autograd.grad(lower(curvature, losses), weights, create_graph=True)
        for _ in range(1, SOLVER_STEPS):
            bent = torch.autograd.grad(slopes, weights, z, retain_graph=True)
            z = [v - SOLVER_RATE * (h - g) for v, h, g in zip(z, bent, target, strict=True)]
        descend(-run_scorer(judged).softmax(0) @ influences(judged, z), scorer_optimizer)

    return step


def prepare() -> tuple[Step, int]:
    if SPEC["work"] == "matmul":
        a, b, out = torch.randn(3, SPEC["size"], SPEC["size"])
        return lambda: torch.mm(a, b, out=out), 0
    # The batches are ready in memory, while ours come from the store within the timed step.
    part = pq.ParquetFile(f"{SPEC['store']}/part-000000-00000.parquet")
    rows = next(part.iter_batches(32 * SPEC["batch_size"], columns=["input_ids"]))[0]
    ids = torch.tensor(rows.to_pylist()).view(32, SPEC["batch_size"], SPEC["length"])
    shape = [SPEC[key] for key in ("vocabulary", "layers", "width", "heads", "length")]
    model, batches = LanguageModel(Trunk(*shape)), itertools.cycle(ids)
    parameters = sum(weight.numel() for weight in model.parameters())
    if SPEC["work"] == "score":
        return score(ScoreModel(model.trunk), batches), parameters
    works: dict[str, Callable[[LanguageModel, Iterator[Tensor]], Step]]
    works = {"train": train, "loss": score, "blade": blade, "bliss": bliss}
    return works[SPEC["work"]](model, batches), parameters


def main() -> None:
    torch.set_num_threads(SPEC["threads"])
    torch.set_flush_denormal(True)
    step, parameters = prepare()
    print(json.dumps({"parameters": parameters, "version": torch.__version__}), flush=True)
    for line in sys.stdin:
        start = time.perf_counter()
        for _ in range(int(line)):
            step()
        print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    main()
