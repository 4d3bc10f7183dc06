"""Calling a user's closure on one sample, and leaving no trace of it."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_vi._utils import private
from torch_vi._utils.kernels import twice_differentiable
from torch_vi._utils.sampling import Call, RandomState, Sample
from torch_vi.diagnosis.preview import Preview
from torch_vi.diagnosis.tape import Tape, leaves
from torch_vi.oracles import leaves_behind


class HeldClosure:
    """The gradients that a closure leaves, at any point, always on the same sample.

    Attributes:
        calls: how often the closure has run.
        is_sampled: whether it drew a batch or a random number.
    """

    def __init__(self, closure: Callable[[], Any], parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
        self.devices = {p.device for p in parameters if p.device.type != "cpu"}
        self.calls, self.is_sampled = 0, False
        self.preview = Preview()
        self._closure = closure
        self._sample = Sample(parameters, ())

    def __call__(
        self, point: Sequence[Tensor] | None = None, tape: Tape | None = None
    ) -> list[Tensor | None]:
        self.calls += 1
        with self._undone() as watch:
            for parameter, value in zip(self.parameters, point or (), strict=False):
                parameter.data.copy_(value)
            before = RandomState(self.devices)
            with self.preview.active(), twice_differentiable(), watch:
                Call((), self._sample).run(lambda: self._run(tape))
            has_drawn = watch.generators or self.preview.has_drawn
            if self.calls == 1:
                self.is_sampled = bool(has_drawn) or _differ(before, RandomState(self.devices))
            return [None if p.grad is None else p.grad.detach() for p in self.parameters]

    def _run(self, tape: Tape | None) -> None:
        with tape or nullcontext():
            self._closure()

    @contextmanager
    def _undone(self) -> Iterator["_Watch"]:
        with ExitStack() as undo:
            undo.callback(RandomState(self.devices).restore)
            torch.clear_autocast_cache()  # or an earlier call's casts stand in for the parameters
            undo.callback(torch.clear_autocast_cache)
            if private.may_be_compiled():  # a compiled kernel is opaque to the tape
                undo.enter_context(torch.compiler.set_stance("force_eager"))
                undo.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", "Using .torch.compile.* global hooks")
            watch = _Watch(undo, self.preview)
            for parameter in self.parameters:
                watch.keep_value(parameter)
                watch.set_gradient_aside(parameter)
            undo.enter_context(nn.modules.module.register_module_forward_pre_hook(watch.keep_state))
            yield watch


class _Watch(TorchFunctionMode):
    """Finds the state that a closure touches, and puts on `undo` what restores it.

    It also has each backward pass create a graph, since only then does torch choose kernels that
    have derivatives of their own.
    """

    def __init__(self, undo: ExitStack, preview: Preview) -> None:
        super().__init__()
        self.generators: set[torch.Generator] = set()
        self._undo, self._preview = undo, preview
        self._leaves: set[Tensor] = set()
        self._modules: set[nn.Module] = set()

    def keep_value(self, tensor: Tensor) -> None:
        # Through `.data`, so that a graph which the user holds on this tensor stays valid.
        memory = tensor.data
        self._undo.callback(setattr, tensor, "data", memory)
        self._undo.callback(_put_back, memory, memory.clone())

    def set_gradient_aside(self, tensor: Tensor) -> None:
        if tensor.is_leaf and tensor not in self._leaves:
            self._leaves.add(tensor)
            self._undo.callback(setattr, tensor, "grad", tensor.grad)
            tensor.grad = None

    def keep_state(self, root: nn.Module, _: Any) -> None:
        if root in self._modules:
            return
        for module in set(root.modules()) - self._modules:
            if isinstance(module, nn.modules.lazy.LazyModuleMixin) and (
                module.has_uninitialized_params()
            ):
                raise ValueError(f"{module} is not initialized yet. Call it on one batch first")
            self._modules.add(module)
            buffers = private.buffers(module)
            self._undo.callback(buffers.update, dict(buffers))
            for buffer in module.buffers(recurse=False):
                self.keep_value(buffer)

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        # A batch that is drawn ahead is drawn for good, and so are its loader's random numbers.
        generator = None if self._preview.is_drawing_ahead else kwargs.get("generator")
        if generator is not None and generator not in self.generators:
            self.generators.add(generator)
            self._undo.callback(generator.set_state, generator.get_state())
        if getattr(func, "__self__", None) is Tensor.grad:
            self.set_gradient_aside(args[0])
        if func not in (Tensor.backward, torch.autograd.backward, torch.autograd.grad):
            return func(*args, **kwargs)

        with_graph: dict[str, Any] = kwargs | {"create_graph": True, "retain_graph": True}
        if func is torch.autograd.grad:
            result = func(*args, **with_graph)
            is_wanted = kwargs.get("create_graph")
            return result if is_wanted else private.map_tensors(Tensor.detach, result)
        reached = leaves_behind(args[0])
        for leaf in reached:
            self.set_gradient_aside(leaf)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using backward.. with create_graph")
            func(*args, **with_graph)
        if not kwargs.get("create_graph"):
            for leaf in reached:
                leaf.grad = None if leaf.grad is None else leaf.grad.detach()
        return None


def _put_back(memory: Tensor, value: Tensor) -> None:
    # An expanded or sparse buffer takes no copy, but then the closure did not write to it either.
    if memory.layout is torch.strided and (0 not in memory.stride() or memory.is_contiguous()):
        memory.copy_(value)


def _differ(first: RandomState, second: RandomState) -> bool:
    pairs = zip(leaves(vars(first)), leaves(vars(second)), strict=False)
    return any((a != b).any() if hasattr(a, "shape") else a != b for a, b in pairs)
