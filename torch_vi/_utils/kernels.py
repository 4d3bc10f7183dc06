"""Running a forward pass so that it has a second derivative."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from torch_vi._utils import private

_RECURRENT = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)


@contextmanager
def twice_differentiable() -> Iterator[None]:
    """Surrounds a forward pass. Fused attention and cuDNN's RNNs have only a first derivative."""
    with (
        uncompiled(),
        private.without_checkpoints(),
        sdpa_kernel(SDPBackend.MATH),
        _RecurrenceWithoutCudnn(),
    ):
        yield


@contextmanager
def uncompiled() -> Iterator[None]:
    """Compiled modules run as they were written, since compiled code has no second derivative."""
    if not private.may_be_compiled():
        yield
        return
    # torch refuses a change of stance from within a compiled function, which the caller may be.
    stack, outside = ExitStack(), torch.compiler.disable
    outside(lambda: stack.enter_context(torch.compiler.set_stance("force_eager")))()
    try:
        yield
    finally:
        outside(stack.close)()


class _RecurrenceWithoutCudnn(TorchFunctionMode):
    """Convolutions keep cuDNN, without which they are slow."""

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func not in _RECURRENT or not torch.backends.cudnn.enabled:
            return func(*args, **kwargs or {})
        torch.backends.cudnn.enabled = False  # `cudnn.flags` would reset the other flags too
        try:
            return func(*args, **kwargs or {})
        finally:
            torch.backends.cudnn.enabled = True
