"""What `vi.Limits` adds to a step, and a multiplier for each example beside Cooper's."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import torch
from limited.problems import Evaluation, Problem
from limited.training import with_cooper, with_limits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import torch_vi as vi
from speed.timing import Job, Settings, in_turns, print_table

EXAMPLES, BATCH = 1_300_000, 64
PERIOD = 24  # steps, from one probe of the gradients to the next


def convnet(is_tiny: bool) -> nn.Module:
    """Two layers of 16 and 32 channels, which halve a digit's side by strides or by pooling."""
    layers: list[nn.Module] = []
    for inputs, outputs in ((1, 16), (16, 32)):
        layers += [nn.Conv2d(inputs, outputs, 3, stride=1 + is_tiny, padding=1), nn.ReLU()]
        layers += [] if is_tiny else [nn.MaxPool2d(2)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(32 * 7 * 7, 10))


def convnet_step(is_tiny: bool, count: int, has_limits: bool, device: torch.device) -> Job:
    """All limits are broken, so each probe takes place. Without them, the values are penalties."""
    model = convnet(is_tiny).to(device)
    limits, opt = vi.Limits(model.parameters()), torch.optim.Adam(model.parameters(), 1e-5)
    images = torch.randn(BATCH, 1, 28, 28, device=device)
    labels = torch.arange(BATCH, device=device) % 10

    def step() -> None:
        losses = cross_entropy(model(images), labels, reduction="none")
        values = {f"class {k}": losses[k::10].mean() for k in range(count)}
        opt.zero_grad()
        if has_limits:
            limits(losses.mean(), **{k: vi.at_most(v, 2.0) for k, v in values.items()}).backward()
            limits.step()
        else:
            sum(values.values(), losses.mean()).backward()
        opt.step()

    return step


def example_step(entrant: str, device: torch.device) -> Job:
    model, inputs = nn.Linear(16, 1).to(device), torch.randn(EXAMPLES, 16, device=device)

    def evaluate(rows: Tensor) -> Evaluation:
        errors = (model(inputs[rows]).squeeze(1) - inputs[rows, 0]).square()
        return errors.mean(), {"each": vi.at_most(errors, 0.1, index=rows, size=EXAMPLES)}

    make = with_limits if entrant == "ours" else partial(with_cooper, ascent=0.01, damping=0)
    step = make(Problem([*model.parameters()], evaluate, batch=256), adam=1e-5)
    return lambda: step(torch.randint(EXAMPLES, (256,), device=device))


def row(name: str, ours: Job, theirs: Job, settings: Settings) -> list[str]:
    times = in_turns({"ours": ours, "theirs": theirs}, settings, repeats=PERIOD)
    milliseconds = (f"{1e3 * times.median(key):.1f}" for key in times)
    return [name, *milliseconds, f"{times.ratio('ours', 'theirs'):.2f}"]


def rows(settings: Settings) -> Iterator[list[str]]:
    for is_tiny, count in product((False, True), (1, 10)):
        steps = (convnet_step(is_tiny, count, has, settings.device) for has in (True, False))
        yield row(f"{'strides' if is_tiny else 'pooling'}, {count} limits", *steps, settings)
    steps = (example_step(name, settings.device) for name in ("ours", "Cooper"))
    yield row("1.3 million multipliers, beside Cooper", *steps, settings)


def report(settings: Settings) -> None:
    header = ["Step", "With Limits, ms", "Without, ms", "Ratio"]
    print_table("Training under limits", header, rows(settings))
