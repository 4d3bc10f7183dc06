"""What a call leaves for the next `step()`. Micro-batches and processes are just further calls."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, distributed

from torch_vi._utils.distributed import is_distributed
from torch_vi.limits.sizes import Size
from torch_vi.limits.statements import Kind, Limit


@dataclass(eq=False)
class Seen:
    """One call's view of one limit, as flat tensors without a graph."""

    kind: Kind
    shape: tuple[int, ...]
    violation: Tensor
    """Of the true quantity. It is NaN for an entry that is left out."""
    bound: Tensor
    entries: Tensor | None
    """With `index`, which of all the multipliers these are."""
    was_probed: bool = False
    size: Size | None = None

    def to(self, device: torch.device) -> "Seen":
        return replace(
            self,
            violation=self.violation.to(device),
            bound=self.bound.to(device),
            entries=None if self.entries is None else self.entries.to(device),
            size=self.size and self.size._replace(natural=self.size.natural.to(device)),
        )


class Call(NamedTuple):
    loss: float
    limits: dict[str, Seen]

    def to(self, device: torch.device) -> "Call":
        return Call(self.loss, {name: seen.to(device) for name, seen in self.limits.items()})


def read(limit: Limit, like: Tensor) -> tuple[Tensor, Seen]:
    """The violation that moves the model, and the record that moves the multipliers."""
    value, bound = limit.value.to(like), limit.bound
    if isinstance(bound, Tensor):
        bound = bound.to(like)
        kept = bound.detach().flatten().clone()
    else:
        kept = like.new_full([value.numel()], bound)
    smooth = (bound - value if limit.kind == "at_least" else value - bound).reshape(-1)
    true = smooth.detach()
    if limit.measured is not None:
        measured = limit.measured.to(like).reshape(-1)
        true = kept - measured if limit.kind == "at_least" else measured - kept
    entries = limit.index
    if entries is not None:
        width = value.shape[1:].numel()
        entries = width * entries.to(like.device)[:, None] + torch.arange(width, device=like.device)
        entries = entries.flatten()
    return smooth, Seen(limit.kind, limit.shape, true, kept, entries)


def leave_out_non_finite_(smooth: dict[str, Tensor], seen: dict[str, Seen]) -> None:
    """A limit with no finite entry leaves the graph, where even 0 times its gradient may be NaN."""
    if torch.cat([*smooth.values(), *(s.violation for s in seen.values())]).isfinite().all():
        return
    for name, violation in smooth.items():
        is_finite = violation.isfinite()
        smooth[name] = (violation if is_finite.any() else violation.detach()).where(is_finite, 0)
        true = seen[name].violation
        seen[name].violation = true.where(is_finite & true.isfinite(), torch.nan)


def of_all_processes(calls: list[Call], device: torch.device) -> list[Call]:
    if not is_distributed():
        return calls
    gathered: list[list[Call]] = [[] for _ in range(distributed.get_world_size())]
    distributed.all_gather_object(gathered, [call.to(torch.device("cpu")) for call in calls])
    return [call.to(device) for own in gathered for call in own]
