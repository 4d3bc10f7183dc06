"""What an optimizer knows about its run as a whole, besides each parameter's own state."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from torch_vi.optim.iterate import Iterate
from torch_vi.outputs import Output
from torch_vi.tensors import Vector


@dataclass
class Run:
    """Counters and settings, in one container so that wrappers of the optimizer share them."""

    output: Output
    iteration: int = 0
    """Finished iterations."""
    phase: int = 0
    """Calls used so far in this iteration. While it is not 0, the anchor holds its start."""
    operator_calls: int = 0
    started_groups: int = 0
    """The groups that have been through an iteration. Groups are only ever appended."""
    memory: dict[str, Any] = field(default_factory=dict)
    """The method's own constants and running numbers, as plain data."""
    output_memory: dict[str, float] = field(default_factory=dict)

    # The rest is not stored in a state dict.
    modules: list[nn.Module] = field(default_factory=list)
    """Whose buffers a repeated sample must not advance again."""
    observers: list[Callable[[Iterate, Vector], None]] = field(default_factory=list)
    """Each is shown the next value of F and the point where it was taken, once."""
    addresses: dict[int, list[int]] = field(default_factory=dict)
    """By phase, where the parameters were when their state was last matched to them."""
    open_outputs: int = 0
    """How many `with opt.output():` blocks are open."""
