"""Opening a TensorBoard writer."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias, Union, cast

from torch_vi._utils import checks
from torch_vi._utils.distributed import is_first_process

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

LogDir: TypeAlias = Union[str, os.PathLike[str], "SummaryWriter"]


class _Mute:
    def __getattr__(self, name: str) -> Any:
        return lambda *arguments, **keywords: None


@contextmanager
def open_writer(log_dir: Any, **options: Any) -> Iterator["SummaryWriter"]:
    """A new writer for a folder, or the user's own, which stays open. Only rank 0 writes."""
    if not is_first_process():
        yield cast("SummaryWriter", _Mute())
        return
    if hasattr(log_dir, "add_scalar"):
        try:
            yield log_dir
        finally:
            log_dir.flush()
        return
    if not isinstance(log_dir, str | os.PathLike):
        raise TypeError(f"TensorBoard needs a folder or a SummaryWriter, not {log_dir!r}")
    tensorboard = checks.optional_module("torch.utils.tensorboard", extra="monitor")
    with tensorboard.SummaryWriter(os.fspath(log_dir), **options) as writer:
        yield writer
