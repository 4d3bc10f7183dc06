"""Every use of torch's private names, other than `_foreach_*`.

A release of torch may rename any of them, or change what it means. So each is looked up only when
it is needed, and has a public fallback or an error that names it. Those whose change would make a
step silently wrong are tried on a small example first.
"""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial, wraps
from operator import attrgetter
from types import SimpleNamespace
from typing import Any, TypeGuard, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

F = TypeVar("F", bound=Callable[..., Any])


def _find(module: str, name: str) -> Any:
    """None if this torch lacks it."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


def _lacking(name: str, purpose: str) -> RuntimeError:
    return RuntimeError(
        f"torch_vi needs torch's private name {name} {purpose}, but torch {torch.__version__} "
        "lacks it or has changed it. Upgrade torch_vi, or install an earlier torch"
    )


def _need(module: str, name: str, purpose: str) -> Any:
    if (found := _find(module, name)) is None:
        raise _lacking(f"{module}.{name}", purpose)
    return found


def _read(owner: Any, name: str, purpose: str) -> Any:
    try:
        return attrgetter(name)(owner)
    except AttributeError:
        raise _lacking(f"{type(owner).__name__}.{name}", purpose) from None


@cache
def _passes(trial: Callable[..., bool], *arguments: Any) -> bool:
    """The trial runs once, in a thread of its own, where no mode of the caller's reaches it."""
    result: Callable[[], bool]
    with ThreadPoolExecutor(1) as thread:
        try:
            result = thread.submit(trial, *arguments).result
        except RuntimeError:  # Python starts no thread once the main one has ended
            result = partial(trial, *arguments)
        try:
            return result()
        except (AttributeError, TypeError, RuntimeError):
            return False


# The compiler, whose import takes seconds


def untraced(function: F) -> F:
    """`torch.compiler.disable`, but it imports the compiler only when the function is called."""
    disable = _find("torch._compile", "_disable_dynamo") or torch.compiler.disable
    return cast(F, disable(function))


def may_be_compiled() -> bool:
    """False if nothing can have been compiled yet."""
    name = "torch._dynamo"
    return name in sys.modules or not _is_module(name)


@cache
def _is_module(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


# Optimizers


def with_hooks(step: Callable[..., Any]) -> Callable[..., Any]:
    """As `Optimizer.profile_hook_step`, which runs only if there is a hook or a profiler.

    Its profiler's range costs as much as a small step itself.
    """
    watched = Optimizer.profile_hook_step(step)
    before = _find("torch.optim.optimizer", "_global_optimizer_pre_hooks")
    after = _find("torch.optim.optimizer", "_global_optimizer_post_hooks")
    profiler, has_global_hooks = torch.autograd.profiler, before is not None and after is not None

    @wraps(step)
    def run(self: Optimizer, *arguments: Any, **keywords: Any) -> Any:
        may_be_watched = (
            not has_global_hooks
            or before
            or after
            or getattr(self, "_optimizer_step_pre_hooks", True)
            or getattr(self, "_optimizer_step_post_hooks", True)
            or getattr(profiler, "_is_profiler_enabled", True)
        )
        return (watched if may_be_watched else step)(self, *arguments, **keywords)

    # A scheduler would wrap it only to do `note_step`, in a way that cannot be compiled.
    vars(run)["_wrapped_by_lr_sched"] = True
    return run


def note_step(opt: Any) -> None:
    """Without this mark, a scheduler warns that it was called before the optimizer."""
    opt._opt_called = True


def fused_adamw() -> Callable[..., None] | None:
    """The kernel behind `AdamW(fused=True)`, if it is there and does what we expect."""
    kernel = getattr(torch, "_fused_adamw_", None)
    return kernel if _passes(_takes_adamws_step, kernel) else None


def _takes_adamws_step(kernel: Callable[..., None]) -> bool:
    numbers = (8.0, -4.0, 2.0, 0.0, 2.0)
    point, gradient, mean, square, count = (
        torch.tensor([number], dtype=torch.float32, device="cpu") for number in numbers
    )
    kernel(
        [point], [gradient], [mean], [square], [], [count], lr=0.5, weight_decay=0.5,
        beta1=0.5, beta2=0.6, eps=1.0, amsgrad=False, maximize=True,
    )  # fmt: skip
    expected = [8 * 0.75 - 0.5 * (3 / 0.75) / ((6.4 / 0.64) ** 0.5 + 1), 3.0, 6.4, 2.0]
    found = torch.cat([point, mean, square, count])
    return torch.allclose(found, found.new_tensor(expected))


# Tensors and their memory

_version_of = attrgetter("_version")


def versions(tensors: Sequence[Tensor]) -> list[int]:
    """How many writes autograd has counted for each. It counts none for an inference tensor."""
    if not _passes(_counts_writes):
        raise _lacking("Tensor._version", "to notice writes into a tensor")
    try:
        return [*map(_version_of, tensors)]
    except RuntimeError:
        return [0 if tensor.is_inference() else _version_of(tensor) for tensor in tensors]


def _counts_writes() -> bool:
    tensor = torch.zeros(2, device="cpu")
    at_first, after_reading = _version_of(tensor), _version_of(tensor.view(2))
    tensor[:1].add_(1)
    return bool(at_first == after_reading != _version_of(tensor))


def can_trade() -> bool:
    """Whether `trade_memory_` and `count_views` work. Older releases of torch have no trade."""
    return _passes(_trades_and_counts)


def trade_memory_(first: Tensor, second: Tensor) -> None:
    storage: Any = first.untyped_storage()
    storage._swap_data_ptr_(second.untyped_storage())


def count_views(tensor: Tensor) -> int:
    """How many other tensors share its storage."""
    storage = tensor.untyped_storage()
    users: int = torch._C._storage_Use_Count(storage._cdata)
    return users - 2  # the tensor, and `storage` itself


def _trades_and_counts() -> bool:
    first, second = torch.zeros(2, device="cpu"), torch.ones(2, device="cpu")
    view = first[1:]
    trade_memory_(first, second)
    has_traded = [view.tolist(), second.tolist()] == [[1], [0, 0]]
    return has_traded and (count_views(first), count_views(second)) == (1, 0)


def may_be_in_a_graph(parameter: Tensor) -> bool:
    """Whether a graph that is still in use may have saved this leaf."""
    return not _passes(_counts_owners) or _has_third_owner(parameter)


def _has_third_owner(parameter: Any) -> bool:
    """The first is Python, and the second is the node that accumulates `.grad`."""
    return bool(parameter._use_count() > 2)


def _counts_owners() -> bool:
    leaf = torch.ones(1, device="cpu", requires_grad=True)
    graph = leaf.sin()
    is_seen = _has_third_owner(leaf)
    graph.backward()
    return is_seen and not _has_third_owner(leaf)


def leaves(tree: Any) -> list[Any]:
    """The items in nested containers, also in those that other libraries have registered."""
    return list(_need("torch.utils._pytree", "tree_leaves", "to look into a batch")(tree))


def map_tensors(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    map_only = _need("torch.utils._pytree", "tree_map_only", "to copy a batch")
    return map_only(Tensor, function, tree)


# Modules

_BATCH_NORMS = (
    *(nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm),
    *(nn.LazyBatchNorm1d, nn.LazyBatchNorm2d, nn.LazyBatchNorm3d),
)


def is_batch_norm(module: nn.Module) -> TypeGuard[nn.BatchNorm1d]:
    """Of any dimension. Other libraries derive theirs from the private parent."""
    return isinstance(module, getattr(nn.modules.batchnorm, "_BatchNorm", _BATCH_NORMS))


def buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """The module's own table. Unlike `named_buffers`, it has those that are None."""
    table: dict[str, Tensor | None] = _read(module, "_buffers", "to put buffers back")
    return table


class StatefulModule(nn.Module):
    """The parent of a module that overrides one of these methods, which torch must still call."""

    def __init__(self) -> None:
        for name in ("_save_to_state_dict", "_load_from_state_dict", "_apply"):
            if not hasattr(nn.Module, name):
                raise _lacking(f"Module.{name}", f"to keep the state of {type(self).__name__}")
        super().__init__()


# Several processes


def is_flattened(parameter: Tensor) -> bool:
    """Whether it has the marks of FSDP1."""
    return hasattr(parameter, "_is_flat_param") or hasattr(parameter, "_fsdp_flattened")


def is_under_join(wrapper: nn.parallel.DistributedDataParallel) -> bool:
    return bool(_read(wrapper, "_join_config.enable", "to see whether all processes take part"))


def modules_with_distributed_state() -> list[Any]:
    """Those of FSDP2 are among them."""
    purpose = "to make FSDP2 gather the weights that have moved"
    return [*_need("torch.distributed._composable_state", "_module_state_mapping", purpose)]


# Autograd's graphs, and the kernels below them

WEIGHT_NORM = "_weight_norm_interface"
"""A kernel's name. Under any other, `diagnose` finds that it cannot differentiate that kernel."""


def result_dtypes(node: Any) -> list[torch.dtype]:
    """Those of the forward step that this node of a graph belongs to."""
    return [result.dtype for result in _read(node, "_input_metadata", "to see a pass's precision")]


def formal_arguments(kernel: Any) -> list[Any]:
    return list(_read(kernel, "_schema.arguments", "to record a closure's kernels"))


def dispatch_mode() -> Any:
    """The parent of a class whose `__torch_dispatch__` sees every kernel while it is entered."""
    module, name = "torch.utils._python_dispatch", "TorchDispatchMode"
    parent: Any = _find(module, name) or object

    class DispatchMode(parent):  # type: ignore[misc]
        def __init__(self) -> None:
            _need(module, name, "to record a closure's kernels")
            super().__init__()

        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return False  # or torch imports its compiler

    return DispatchMode


def _idle(*_: Any, **__: Any) -> Iterator[None]:
    yield


# Stand-ins for what `checkpoint` calls, with which it only runs its function.
_WITHOUT_CHECKPOINTS = {
    "CheckpointFunction": SimpleNamespace(apply=lambda function, _, *args: function(*args)),
    "_checkpoint_without_reentrant_generator": _idle,
    "_checkpoint_without_reentrant_generator_impl": _idle,  # its name in later versions
}


@contextmanager
def without_checkpoints() -> Iterator[None]:
    """Activations are kept. torch has no switch for this.

    A checkpoint would recompute them in the user's backward pass, with other kernels than were
    chosen for the forward pass, and a reentrant one allows no `autograd.grad` at all. A checkpoint
    that these stand-ins miss stays one, and torch raises its own error in those two cases.
    """
    names = vars(importlib.import_module("torch.utils.checkpoint"))  # it may load SymPy
    originals = {
        name: names[name]
        for name, stand_in in _WITHOUT_CHECKPOINTS.items()
        if names.get(name, stand_in) is not stand_in
    }
    names.update({name: _WITHOUT_CHECKPOINTS[name] for name in originals})
    try:
        yield
    finally:
        names.update(originals)
