"""The operations that AutoMinMax would send to a GPU, for the shapes of two well-known models."""

from itertools import pairwise
from typing import Any

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_vi as vi
from speed.foreach import launches
from speed.timing import Settings, print_table

Shapes = list[tuple[int, ...]]

PERIOD = 20


def stylegan2() -> tuple[Shapes, Shapes]:
    """At 256 by 256 pixels."""
    widths = (512, 512, 512, 512, 512, 256, 128)

    def modulated(inputs: int, outputs: int, kernel: int) -> Shapes:
        rest = [(1,), (outputs,)] if kernel > 1 else [(1, 3, 1, 1)]
        return [(1, outputs, inputs, kernel, kernel), (inputs, 512), (inputs,), *rest]

    generator = [*8 * [(512, 512), (512,)], (1, 512, 4, 4)]
    generator += modulated(512, 512, 3) + modulated(512, 3, 1)
    critic = [(128, 3, 1, 1), (128,), (512, 513, 3, 3), (512,), (512, 8192), (512,), (1, 512), (1,)]
    for wide, thin in pairwise(widths):
        generator += modulated(wide, thin, 3) + modulated(thin, thin, 3) + modulated(thin, 3, 1)
        critic += [(thin, thin, 3, 3), (thin,), (wide, thin, 3, 3), (wide,), (wide, thin, 1, 1)]
    return generator, critic


def hifi_gan() -> tuple[Shapes, Shapes]:
    """Its first version, with five critics of periods and three of scales."""
    generator = [(512, 80, 7), (1, 32, 7)]
    for width, kernel in ((256, 16), (128, 16), (64, 4), (32, 4)):
        generator += [(2 * width, width, kernel), *6 * [(width, width, k) for k in (3, 7, 11)]]
    period = [(n, m, 5, 1) for m, n in pairwise((1, 32, 128, 512, 1024, 1024))] + [(1, 1024, 3, 1)]
    grouped = ((128, 32), (256, 8), (512, 16), (1024, 32), (1024, 64))
    scale = [(128, 1, 15), *((*pair, 41) for pair in grouped), (1024, 1024, 5), (1, 1024, 3)]

    def under_weight_norm(weights: Shapes) -> Shapes:
        return [shape for w in weights for shape in (w[:1], (w[0], *[1] * (len(w) - 1)), w)]

    return under_weight_norm(generator), under_weight_norm(5 * period + 3 * scale)


class Count(TorchDispatchMode):
    """Of the operations that neither make a view nor only allocate, as CUDA would split them."""

    total = 0

    def __torch_dispatch__(self, op: Any, _: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if op.namespace == "aten" and not op.is_view and "empty" not in op.__name__:
            self.total += launches(op, arguments)
        return op(*arguments, **keywords or {})


def operations(shapes: Shapes, adversary: bool) -> float:
    with FakeTensorMode(allow_non_fake_inputs=True):
        parameters = [torch.empty(shape, device="cuda") for shape in shapes]
        for parameter in parameters:
            parameter.grad = torch.empty_like(parameter)
        opt = vi.AutoMinMax(parameters, adversary=adversary)
        opt.step()
        for state in opt.state.values():
            state["step"] = PERIOD  # past the first steps, which refresh more often
        with Count() as count:
            for _ in range(PERIOD):
                opt.step()
    return count.total / PERIOD


def report(settings: Settings) -> None:
    models = {"StyleGAN2": stylegan2(), "HiFi-GAN": hifi_gan()}
    print_table(
        "AutoMinMax's operations for one step of both players, on fake CUDA tensors",
        ["Shapes", "Operations"],
        ([k, f"{operations(G, False) + operations(D, True):.0f}"] for k, (G, D) in models.items()),
    )
