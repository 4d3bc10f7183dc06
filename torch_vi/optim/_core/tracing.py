"""A step inside `torch.compile`, as one operation of the graph.

A step looks at addresses and at the state, which the compiler cannot trace. So the graph gets a
custom operation, which takes the usual step when it runs. Nothing that changes from step to step
is compiled in, and the kernels are the fused ones of every other step.
"""

import itertools
import weakref
from typing import Any

import torch
from torch import Tensor

_SCHEDULED = ("lr", "weight_decay")
"""The options that compiled code may set before the step. Others are read when the graph runs."""
_KEYS = itertools.count()  # they repeat from run to run, so the compiler's cache on disk serves
_OPTIMIZERS: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()

_LIBRARY = torch.library.Library("torch_vi", "FRAGMENT")
_LIBRARY.define(
    "step(Tensor(a!)[] values, Tensor?[] gradients, Tensor[] tensors, float[] numbers, int key)"
    " -> ()",
    tags=[torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else [],
)


def register(opt: Any) -> int:
    """A key that stands for the optimizer, since an operation takes only tensors and numbers."""
    _OPTIMIZERS[key := next(_KEYS)] = opt
    return key


@torch.no_grad()
def traced_step(groups: list[dict[str, Any]], key: int) -> bool:
    """Put a step without a closure into the graph. Return whether that was possible."""
    parameters = [parameter for group in groups for parameter in group["params"]]
    if not all(type(p) is Tensor or type(p) is torch.nn.Parameter for p in parameters):
        return False
    options = [group[name] for group in groups for name in _SCHEDULED]
    torch.ops.torch_vi.step(
        parameters,
        [parameter.grad for parameter in parameters],
        [value for value in options if isinstance(value, Tensor)],
        [-1.0 if isinstance(value, Tensor) else value for value in options],
        key,
    )
    return True


@torch.no_grad()
def _step(
    values: list[Tensor],
    gradients: list[Any],
    tensors: list[Tensor],
    numbers: list[float],
    key: int,
) -> None:
    """Step from what the graph has made of the weights, gradients and options so far.

    The graph writes those back to their owners only at its end, so they are lent to the optimizer.
    A negative entry of `numbers` stands for the next of the `tensors`.
    """
    opt, rest = _OPTIMIZERS[key], iter(tensors)
    parameters = [parameter for group in opt.param_groups for parameter in group["params"]]
    own_options = [group[name] for group in opt.param_groups for name in _SCHEDULED]
    own_gradients = [parameter.grad for parameter in parameters]
    copies = [
        (parameter, value, parameter.clone())
        for parameter, value in zip(parameters, values, strict=True)
        if parameter.data_ptr() != value.data_ptr()
    ]
    try:
        _install(opt, parameters, gradients, [next(rest) if x < 0 else x for x in numbers])
        for parameter, value, _ in copies:
            parameter.copy_(value)
        opt._step(None, None, None)
    finally:
        _install(opt, parameters, own_gradients, own_options)
        for parameter, value, before in copies:
            value.copy_(parameter)
            parameter.copy_(before)


def _install(opt: Any, parameters: list[Tensor], gradients: list[Any], options: list[Any]) -> None:
    for parameter, gradient in zip(parameters, gradients, strict=True):
        parameter.grad = gradient
    places = itertools.product(opt.param_groups, _SCHEDULED)
    for (group, name), value in zip(places, options, strict=True):
        group[name] = value


_LIBRARY.impl("step", _step, "CompositeExplicitAutograd")
_LIBRARY.impl("step", lambda *_: None, "Meta")
