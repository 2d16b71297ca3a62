"""tuning_side.py MODEL SETTINGS: a step of `tune stn` or `tune bambi` in PyTorch, on random data.

MODEL is lstm, cnn or bambi, and SETTINGS is JSON. It prints the seconds of one step. Each is as
lean as eager PyTorch allows: both halves of a layer are one product, Adam is fused, a validation
step takes no gradient of the weights, images are not augmented, and parties send no messages.
"""

import json
import sys
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

Settings = dict[str, int]


class Responding(nn.Module):
    """Equation 11 of the paper, for any product whose outputs lie in the second dimension."""

    def __init__(self, shape: tuple[int, ...], outputs: int, count: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(0.05 * torch.randn(shape))
        self.bias = nn.Parameter(torch.zeros(2, outputs))
        self.gates = nn.Parameter(0.01 * torch.randn(2 * outputs, count))

    def join(self, halves: Tensor, hyper: Tensor, dim: int) -> Tensor:
        (first, second), (g, h) = halves.chunk(2, dim), F.linear(hyper, self.gates).chunk(2, 1)
        shape = [len(hyper)] + [1] * (halves.dim() - 1)
        shape[dim] = -1
        shift = torch.addcmul(self.bias[0], h, self.bias[1])
        return torch.addcmul(first + shift.view(shape), second, g.view(shape))

    def forward(self, x: Tensor, hyper: Tensor) -> Tensor:
        return self.join(F.linear(x, self.weight), hyper, -1)


def linear(inputs: int, outputs: int, count: int) -> Responding:
    return Responding((2 * outputs, inputs), outputs, count)


def drop(x: Tensor, rates: Tensor | None, which: int, shape: tuple[int, ...]) -> Tensor:
    if rates is None:
        return x
    keep = (1 - rates[:, which]).view([-1] + [1] * (x.dim() - 1))
    return x * ((torch.rand(shape) < keep) / keep)


class Lstm(nn.Module):
    count = 7

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        width, self.words = settings["width"], settings["vocabulary"]
        self.shape = (settings["batch"], settings["length"], width)
        self.embedding = Responding((self.words, 2 * width), width, self.count)
        self.layers = nn.ModuleList(linear(width, 4 * width, self.count) for _ in range(4))
        self.decoder = linear(width, self.words, self.count)

    def forward(self, hyper: Tensor, rates: Tensor | None) -> Tensor:
        batch, length, width = self.shape
        ids = torch.randint(self.words, (batch, length + 1))
        x = self.embedding.join(F.embedding(ids[:, :-1], self.embedding.weight), hyper, -1)
        raw = x = drop(drop(x, rates, 0, (batch, length, 1)), rates, 1, (batch, 1, width))
        for layer in range(2):
            recurrent = self.layers[2 * layer + 1]
            assert isinstance(recurrent, Responding)
            gates = F.linear(hyper, recurrent.gates[: 4 * width])
            weight = F.dropout(recurrent.weight, 0.05, rates is not None).t()
            h = c = torch.zeros(batch, width)
            outputs = []
            for step in self.layers[2 * layer](x, hyper).unbind(1):
                first, second = (h @ weight).chunk(2, 1)
                i, f, g, o = torch.addcmul(step + first, second, gates).chunk(4, 1)
                c = torch.addcmul(f.sigmoid() * c, i.sigmoid(), g.tanh())
                h = o.sigmoid() * c.tanh()
                outputs.append(h)
            raw = torch.stack(outputs, 1)
            x = drop(raw, rates, 2 + layer, (batch, 1, width))
        loss = F.cross_entropy(self.decoder(x, hyper).flatten(0, 1), ids[:, 1:].flatten())
        if rates is None:
            return loss
        squares = torch.stack([x.square().mean((1, 2)), raw.diff(dim=1).square().mean((1, 2))], 1)
        return loss + (squares * rates[:, 5:]).sum(1).mean()


class Cnn(nn.Module):
    count = 13

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.batch, width = settings["batch"], settings["width"]
        sizes = [1] + [width * factor for factor in (1, 3, 6, 4, 4)]
        pairs = zip(sizes, sizes[1:], strict=False)
        convolutions = (Responding((2 * b, a, 3, 3), b, self.count) for a, b in pairs)
        self.convolutions = nn.ModuleList(convolutions)
        dense = 16 * width
        self.dense = nn.ModuleList(linear(dense, size, self.count) for size in (dense, dense, 10))
        self.images, self.labels = torch.randn(self.batch, 1, 28, 28), torch.arange(self.batch) % 10

    def forward(self, hyper: Tensor, rates: Tensor | None) -> Tensor:
        x = drop(self.images, rates, 0, self.images.shape)
        for number, layer in enumerate(self.convolutions):
            assert isinstance(layer, Responding)
            x = layer.join(F.conv2d(x, layer.weight, None, 2 if number == 0 else 1, 1), hyper, 1)
            x = F.max_pool2d(x, 2, ceil_mode=True) if number in (0, 1, 4) else x
            x = drop(x.relu(), rates, 1 + number, x.shape)
        x = x.flatten(1)
        for number in range(2):
            x = self.dense[number](x, hyper).relu()
            x = drop(x, rates, 6 + number, x.shape)
        return F.cross_entropy(self.dense[2](x, hyper), self.labels)


def stn(model: Lstm | Cnn, batch: int) -> Callable[[], None]:
    """Two training steps and one validation step."""
    upper = [nn.Parameter(torch.full((model.count,), start)) for start in (-3.0, 0.0)]
    weights, hypers = torch.optim.AdamW(model.parameters(), fused=True), torch.optim.Adam(upper)

    def turn() -> None:
        for _ in range(2):
            noise = torch.randn(batch, model.count) * upper[1].detach().exp()
            model(noise, 0.75 * (upper[0].detach() + noise).sigmoid()).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            weights.step()
            weights.zero_grad()
        model.requires_grad_(False)
        noise = torch.randn(batch, model.count) * upper[1].exp()
        (model(upper[0] - upper[0].detach() + noise, None) - 1e-3 * upper[1].sum()).backward()
        hypers.step()
        hypers.zero_grad()
        model.requires_grad_(True)

    return turn


def bambi(settings: Settings) -> Callable[[], None]:
    """One upper step with one direction. The four parties are one batched product."""
    batch, sizes = settings["batch"], [196, 128, 128, 128, 64]
    table, labels = torch.randn(4, 10_000, 196), torch.randint(10, (10_000,))
    pairs = list(zip(sizes, sizes[1:], strict=False))
    x = [nn.Parameter(torch.randn(4, a, b) * (2 / a) ** 0.5) for a, b in pairs]
    x += [nn.Parameter(torch.zeros(4, 1, b)) for _, b in pairs]
    y, optimizer = 0.05 * torch.randn(4, 64, 10), torch.optim.Adam(x, 1e-5, fused=True)

    def represent(weights: list[Tensor], columns: Tensor) -> Tensor:
        for weight, bias in zip(weights[:4], weights[4:], strict=True):
            columns = torch.baddbmm(bias, columns, weight).relu_()
        return columns

    def step() -> None:
        with torch.no_grad():
            us = [torch.randn_like(weight) for weight in x]
            xs: list[list[Tensor]] = [list(x), [w + 1e-3 * u for w, u in zip(x, us, strict=True)]]
            ys = [y.clone(), y.clone()]
            for _ in range(settings["lower_steps"]):
                rows = torch.randint(10_000, (batch,))
                columns, targets = table.index_select(1, rows), F.one_hot(labels[rows], 10)
                for weights, own in zip(xs, ys, strict=True):
                    features = represent(weights, columns)
                    theta = ((features @ own).sum(0).softmax(1) - targets) / batch
                    own.sub_(features.mT @ theta, alpha=1e-3).div_(1 + 2e-6)
        rows, head = torch.randint(10_000, (batch,)), ys[0].requires_grad_()
        logits = (represent(list(x), table.index_select(1, rows)) @ head).sum(0)
        torch.autograd.backward(F.cross_entropy(logits, labels[rows]))
        assert head.grad is not None
        slope = ((ys[1] - head.detach()) * head.grad).sum().item() / 1e-3
        for weight, u in zip(x, us, strict=True):
            assert weight.grad is not None
            weight.grad.add_(u, alpha=slope)
        optimizer.step()
        optimizer.zero_grad()

    return step


def main() -> None:
    name, settings = sys.argv[1], json.loads(sys.argv[2])
    if name == "bambi":
        work, steps = bambi(settings), 1
    else:
        model = Lstm(settings) if name == "lstm" else Cnn(settings)
        work, steps = stn(model, settings["batch"]), 2
    for _ in range(2):
        work()
    started, rounds = time.perf_counter(), settings["steps"] // steps
    for _ in range(rounds):
        work()
    print((time.perf_counter() - started) / (rounds * steps))


if __name__ == "__main__":
    main()
