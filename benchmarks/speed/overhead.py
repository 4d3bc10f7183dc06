"""A game of two variables, where all the time is overhead."""

from collections.abc import Callable

import torch
from torch.optim import Optimizer

import torch_vi as vi
from speed.timing import Job, Settings, in_turns, print_table

SGD = "`torch.optim.SGD`"
OPTIMIZERS: dict[str, tuple[Callable[..., Optimizer], int]] = {  # with the calls per iteration
    SGD: (torch.optim.SGD, 1),
    "`vi.GradientDescentAscent`": (vi.GradientDescentAscent, 1),
    "`vi.ExtraGradient`": (vi.ExtraGradient, 2),
    "`vi.OE`": (vi.OE, 1),
    "`vi.PastExtraGradient`": (vi.PastExtraGradient, 1),
    "`vi.ExtraAdam`": (vi.ExtraAdam, 2),
    "`vi.OptimisticAdam`": (vi.OptimisticAdam, 1),
    "`torch.optim.Adam`": (torch.optim.Adam, 1),
}
WAYS = ("`step(closure)` with `backward()`", "`step(closure)`, gradients given", "`step()`")


def two_calls(make: Callable[..., Optimizer], calls: int, way: str, device: torch.device) -> Job:
    """Two operator calls on min max xy."""
    x, y = (torch.ones((), device=device, requires_grad=True) for _ in range(2))
    options = {"half_steps": True} if calls > 1 else {}
    opt = make([{"params": [x]}, {"params": [y], "maximize": True}], lr=1e-4, **options)
    gradients = torch.ones_like(x), torch.ones_like(y)

    def backward() -> None:
        opt.zero_grad()
        (x * y).backward()

    def given() -> None:
        x.grad, y.grad = gradients

    given()
    closure = dict(zip(WAYS, (backward, given, None), strict=True))[way]
    steps = range(2 // calls if closure else 2)
    return lambda: [opt.step(closure) for _ in steps]


def report(settings: Settings) -> None:
    results = [
        in_turns(
            {name: two_calls(*how, way, settings.device) for name, how in OPTIMIZERS.items()},
            settings,
            repeats=20,
        )
        for way in WAYS
    ]
    print_table(
        "An operator call of a two-variable game, in steps of SGD",
        ["Optimizer", *WAYS],
        (
            [
                name,
                *(f"{t.ratio(name, SGD):.2f} ({1e6 * t.median(name) / 2:.0f} µs)" for t in results),
            ]
            for name in OPTIMIZERS
        ),
    )
