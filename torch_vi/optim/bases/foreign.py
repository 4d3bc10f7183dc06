"""Any `torch.optim.Optimizer` class as a base: its step is the displacement.

An instance lives for one call. Its options are in our group and its state is in ours, so schedulers
and state dicts reach both.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_vi.constraints.prox import Prox
from torch_vi.optim._core.base import Bundle, GroupOptions, Plain
from torch_vi.optim._core.state import State, keep
from torch_vi.optim.bases.plain import check_projection
from torch_vi.tensors import foreach

PREFIX = "base_"
"""Of the base's entries in a parameter's state."""

_OURS = frozenset({"params", "param_names", "lr", "maximize"})
_COUPLED_DECAY = ("RMSprop", "Adam", "NAdam", "RAdam", "Adamax", "Adagrad", "Adadelta")


def is_optimizer_class(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, Optimizer)


def arguments_of(kind: type[Optimizer]) -> set[str]:
    return set(inspect.signature(kind).parameters) - _OURS


def options_of(kind: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The options that the class makes of these arguments. It checks them itself."""
    if misplaced := _OURS & arguments.keys():
        raise ValueError(f"give {min(misplaced)}= to the method itself, not in base_kwargs")
    inner = kind([torch.zeros(1, 1, device="cpu", requires_grad=True)], lr=1e-3, **arguments)
    options = {name: value for name, value in inner.defaults.items() if name not in _OURS}
    if kind is not torch.optim.SGD:
        _first_state(inner)
    return options


def to_name(base: Any) -> Any:
    return (
        base if isinstance(base, str) else {"class": base.__name__, "is_torchs": _is_torchs(base)}
    )


def from_name(data: Any, present: Any) -> Any:
    """A state dict never makes us import anything: a class is torch's, or the one in use."""
    if isinstance(data, str):
        return data
    if data["is_torchs"] and is_optimizer_class(kind := getattr(torch.optim, data["class"], None)):
        return kind
    if to_name(present) != data:
        raise ValueError(
            f"the state was saved with the base {data['class']}, but this optimizer has "
            f"{present!r}. Build it with that base, then load"
        )
    return present


class Foreign(Plain):
    transforms = reads_points = True
    is_capturable = False

    def __init__(self, kind: Any) -> None:
        self._kind = kind

    def fit(self, state: State, parameter: Tensor, options: GroupOptions) -> None:
        own = [name for name in state if str(name).startswith(PREFIX)]
        # Only the class knows the shapes of its entries. Those of the parameter's follow it.
        vectors = [name for name in own if _is_vector(state[name], parameter)]
        if "step" in state and own and all(keep(state, name, parameter) for name in vectors):
            return
        # The first step makes the real state. Until then, these entries give it its structure.
        dummy = torch.zeros_like(parameter, requires_grad=True)
        entries = _first_state(self._instance([dummy], options, 1e-3))
        if entries or "step" not in state:
            state.update({PREFIX + k: value for k, value in entries.items()}, step=0, first_step=0)

    def check(self, prox: Prox) -> None:
        name = self._kind.__name__
        check_projection(prox, name)
        mixes_entries = name in ("Muon", "Shampoo", "SOAP")
        if prox.constraint is not None and (mixes_entries or not prox.constraint.separable):
            raise ValueError(
                f"{name} rescales F, so the projection onto {type(prox.constraint).__name__} "
                "would lead to a wrong point. Give this group base='sgd' or base='adam'"
            )

    def decays(self, options: GroupOptions) -> bool:
        # A decay that is part of F belongs to the point where F was taken, which only we know.
        is_coupled = _is_torchs(self._kind) and self._kind.__name__ in _COUPLED_DECAY
        return not is_coupled or bool(options["decoupled_weight_decay"])

    def descend_(self, bundle: Bundle, step: float) -> None:
        self._step(bundle, bundle.points, step)

    def direction_(self, bundle: Bundle, out: list[Tensor]) -> None:
        lr = bundle.group.read_lr() or 1.0
        foreach.copy_(out, bundle.points)
        self._step(bundle, out, lr)
        torch._foreach_sub_(out, bundle.points)
        torch._foreach_div_(out, -bundle.group.sign * lr)

    def _step(self, bundle: Bundle, targets: list[Tensor], lr: float) -> None:
        group, proxies = bundle.group, []
        copies = torch._foreach_mul(bundle.field, group.sign)  # the base may write into them
        for position, target, field in zip(bundle.positions, targets, copies, strict=True):
            is_alike = (field.stride(), field.dtype) == (target.stride(), target.dtype)
            pair = [target.detach(), field if is_alike else torch.empty_like(target).copy_(field)]
            shard = group.shards.get(position)
            proxy, gradient = map(shard.spread, pair) if shard else pair
            proxy.requires_grad_().grad = gradient
            proxies.append(proxy)

        inner = self._instance(proxies, group.options, lr)
        options = inner.param_groups[0]
        # torch would batch on CUDA alone, and not for a subclass of Tensor.
        is_free = options.get("foreach", False) is None and not options.get("fused")
        if is_free and _is_torchs(self._kind) and not (targets[0].is_cpu or group.shards):
            options["foreach"] = True
        states = [group.states[position] for position in bundle.positions]
        for proxy, state in zip(proxies, states, strict=True):
            if state["step"] > 1:
                own = (name for name in state if str(name).startswith(PREFIX))
                inner.state[proxy] = {name.removeprefix(PREFIX): state[name] for name in own}
        inner.step()
        for proxy, state in zip(proxies, states, strict=True):
            state.update({PREFIX + name: value for name, value in inner.state[proxy].items()})
        lent = _OURS | {"weight_decay", "foreach"}
        group.options.update({name: value for name, value in options.items() if name not in lent})

    def _instance(self, parameters: list[Tensor], options: GroupOptions, lr: float) -> Any:
        inner = self._kind(parameters, lr=lr or 1e-3, **options["base_kwargs"])  # some refuse 0
        inner.param_groups[0].update({k: v for k, v in options.items() if k not in _OURS}, lr=lr)
        if not self.decays(options):
            inner.param_groups[0]["weight_decay"] = 0.0
        return inner


def _first_state(inner: Any) -> State:
    """What an instance keeps for its one parameter after a step, if it can be a base at all."""
    (parameter,), name = inner.param_groups[0]["params"], type(inner).__name__
    parameter.grad = torch.zeros_like(parameter)
    before = _plain_attributes(inner)
    try:
        inner.step()
    except (TypeError, RuntimeError) as error:
        raise ValueError(f"{name} cannot be a base: {error}") from None
    if _plain_attributes(inner) != before:
        raise ValueError(
            f"{name} cannot be a base, since it keeps state outside its `state` and `param_groups`"
        )
    return dict(inner.state[parameter])


def _is_vector(value: Any, parameter: Tensor) -> bool:
    is_like = isinstance(value, Tensor) and value.shape == parameter.shape
    return is_like and parameter.ndim > 0 and value.is_floating_point()


def _is_torchs(kind: type) -> bool:
    return getattr(torch.optim, kind.__name__, None) is kind


def _plain_attributes(inner: Optimizer) -> dict[str, Any]:
    return {name: value for name, value in vars(inner).items() if type(value) in (int, float)}
