"""Running a forward pass so that it has a second derivative."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils import checkpoint

_RECURRENT = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)


def _idle(*_: Any, **__: Any) -> Iterator[None]:
    yield


# Stand-ins for what `checkpoint` calls, with which it only runs its function.
_WITHOUT_CHECKPOINTS = {
    "CheckpointFunction": SimpleNamespace(apply=lambda function, _, *args: function(*args)),
    "_checkpoint_without_reentrant_generator": _idle,
    "_checkpoint_without_reentrant_generator_impl": _idle,  # its name in later versions
}


@contextmanager
def twice_differentiable() -> Iterator[None]:
    """Surrounds a forward pass. Fused attention and cuDNN's RNNs have only a first derivative."""
    with (
        uncompiled(),
        without_checkpoints(),
        sdpa_kernel(SDPBackend.MATH),
        _RecurrenceWithoutCudnn(),
    ):
        yield


@contextmanager
def uncompiled() -> Iterator[None]:
    """Compiled modules run as they were written, since compiled code has no second derivative."""
    if "torch._dynamo" not in sys.modules:  # nothing is compiled, and the import takes a second
        yield
        return
    # torch refuses a change of stance from within a compiled function, which the caller may be.
    stack, outside = ExitStack(), torch.compiler.disable
    outside(lambda: stack.enter_context(torch.compiler.set_stance("force_eager")))()
    try:
        yield
    finally:
        outside(stack.close)()


@contextmanager
def without_checkpoints() -> Iterator[None]:
    """Activations are kept. torch has no switch for this.

    A checkpoint would recompute them in the user's backward pass, with other kernels than were
    chosen here, and a reentrant one allows no `autograd.grad` at all.
    """
    names = vars(checkpoint)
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


class _RecurrenceWithoutCudnn(TorchFunctionMode):
    """Convolutions keep cuDNN, without which they are slow."""

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func not in _RECURRENT or not torch.backends.cudnn.enabled:
            return func(*args, **kwargs or {})
        torch._C._set_cudnn_enabled(False)  # `cudnn.flags` would reset the other flags too
        try:
            return func(*args, **kwargs or {})
        finally:
            torch._C._set_cudnn_enabled(True)
