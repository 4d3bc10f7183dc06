"""Who is calling: for the tools that give an optimizer no other sign of themselves."""

import inspect
from collections.abc import Iterator
from types import FrameType


def callers(most: int) -> Iterator[FrameType]:
    """The nearest frames, beginning with that of the function which iterates over them."""
    frame = inspect.currentframe()
    for _ in range(most):
        if frame is None or (frame := frame.f_back) is None:
            return
        yield frame
