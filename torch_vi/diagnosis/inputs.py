"""The user's game, optimizer or parameter groups as checked variables."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.constraints.prox import Prox
from torch_vi.diagnosis.space import Variable
from torch_vi.games import Game, Traffic
from torch_vi.tensors.sharded import is_sharded


def variables_of(closure: Any, params: Any) -> list[Variable]:
    """Every parameter, frozen ones too, in the order of the groups."""
    if not callable(closure):
        raise TypeError(
            f"diagnose takes a game or a closure first, not {type(closure).__name__}: call "
            "vi.diagnose(game) or vi.diagnose(closure, opt)"
        )
    if isinstance(closure, Traffic):
        raise TypeError(
            "a Traffic game cannot be diagnosed, since its variables change as routes are found. "
            "Its F is the gradient of a convex function, and vi.solve needs no step size for it"
        )
    if params is None:
        if not isinstance(closure, Game):
            raise TypeError(
                "a closure does not say whose gradients it computes. Pass the optimizer or its "
                "parameter groups too: vi.diagnose(closure, opt)"
            )
        params = closure.param_groups()
    variables = [variable for group in _groups(params) for variable in _variables(group)]
    if len({variable.tensor for variable in variables}) < len(variables):
        raise ValueError("a parameter is listed twice, but can have one owner only")
    if not any(variable.tensor.numel() for variable in variables):
        raise ValueError("params holds no parameter with an entry. Is it a used-up iterator?")
    return variables


def check_all_took_part(params: Any, reached: Iterable[Variable]) -> None:
    """A closure that serves only the group whose turn it is shows a potential, and not the game."""
    if (active := getattr(params, "active_blocks", None)) is None:
        return
    tensors = {variable.tensor for variable in reached}
    for index, group in enumerate(params.param_groups):
        trained = {parameter for parameter in group["params"] if parameter.requires_grad}
        if index not in active and trained and trained.isdisjoint(tensors):
            raise ValueError(
                f"group {index} got no gradient, and it is not its turn. A diagnosis needs all "
                "players at once: pass the game itself, or a closure that computes every gradient"
            )


def _groups(params: Any) -> list[Mapping[str, Any]]:
    params = getattr(params, "param_groups", params)
    if isinstance(params, Tensor | Mapping | str) or not isinstance(params, Iterable):
        raise TypeError(
            "params must be an optimizer, or a list of tensors, parameter groups or optimizers, "
            f"not {type(params).__name__}"
        )
    listed = [part for item in params for part in getattr(item, "param_groups", [item])]
    return listed if all(isinstance(item, Mapping) for item in listed) else [{"params": listed}]


def _variables(group: Mapping[str, Any]) -> list[Variable]:
    if "params" not in group:
        raise ValueError(f"a parameter group needs the key 'params', but has {list(group)}")
    listed = [group["params"]] if isinstance(group["params"], Tensor) else group["params"]
    tensors = [item[1] if isinstance(item, tuple) else item for item in listed]  # named ones
    prox = Prox(group.get("constraint"), group.get("penalty"))
    for tensor in tensors:
        _check(tensor)
        if prox.constraint is not None:
            prox.constraint.check(tensor)
    sign = -1.0 if checks.flag("maximize", group.get("maximize", False)) else 1.0
    decay = checks.non_negative("weight_decay", group.get("weight_decay", 0.0))
    return [Variable(t, sign, prox.constraint, prox.penalty is not None, decay) for t in tensors]


def _check(tensor: Any) -> None:
    checks.instance("a parameter", tensor, Tensor, "those of model.parameters()")
    if torch.nn.parameter.is_lazy(tensor) or tensor.is_meta:
        raise ValueError("a parameter has no values yet. Initialize the model, and call it once")
    if is_sharded(tensor):
        raise TypeError("a parameter is sharded, but diagnose needs it whole. Use one process")
    if tensor.is_complex() or tensor.layout is not torch.strided:
        raise TypeError(f"a parameter must be dense and real, not {tensor.layout}, {tensor.dtype}")
    if not tensor.is_leaf:
        raise ValueError("a parameter was computed from other tensors. Pass those instead")
