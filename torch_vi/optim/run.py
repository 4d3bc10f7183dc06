"""What an optimizer knows about its run as a whole, besides each parameter's own state."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from torch import nn

from torch_vi import outputs
from torch_vi._utils import checks
from torch_vi._utils.sampling import modules_of
from torch_vi.optim.iterate import Iterate
from torch_vi.optim.lookahead import Lookahead
from torch_vi.optim.roster import Roster
from torch_vi.outputs import Output
from torch_vi.policies import Policy
from torch_vi.tensors import Vector

OPTIONS = ("output", "policy", "lookahead", "check_finite", "compile")
"""The options that belong to the optimizer as a whole, and to no group."""


@dataclass
class Run:
    """Counters and settings, in one container so that wrappers of the optimizer share them."""

    output: Output
    policy: Policy | None = None
    lookahead: Lookahead | None = None
    check_finite: bool = False
    iteration: int = 0
    """Finished iterations."""
    age: int = 0
    """Finished iterations since the last restart."""
    phase: int = 0
    """Calls used so far in this iteration. While it is not 0, the anchor holds its start."""
    operator_calls: int = 0
    started_groups: int = 0
    """The groups that have been through an iteration. Groups are only ever appended."""
    memory: dict[str, Any] = field(default_factory=dict)
    """The method's own constants and running numbers, as plain data."""
    output_memory: dict[str, float] = field(default_factory=dict)

    # The rest is not stored in a state dict.
    compile: bool = False
    """Whether moves use the compiled kernel. That depends on the machine, not on the run."""
    modules: list[nn.Module] = field(default_factory=list)
    """Whose buffers a repeated sample must not advance again."""
    observers: list[Callable[[Iterate, Vector], None]] = field(default_factory=list)
    """Each is shown the next value of F and the point where it was taken, once."""
    roster: Roster | None = None
    """The players of the last step, which the next may use if they still describe the groups."""
    addresses: dict[int, list[int]] = field(default_factory=dict)
    """By phase, where the parameters were when their state was last matched to them."""
    is_half_step: bool = False
    """Whether the step under way is to end after one phase, even with a closure."""
    began_by_hand: bool = False
    """Whether the last step was `extrapolation()`."""
    open_outputs: int = 0
    """How many `with opt.output():` blocks are open."""

    @classmethod
    def take_from(
        cls,
        options: dict[str, Any],
        *,
        modules: nn.Module | Iterable[nn.Module],
        memory: Mapping[str, Any],
    ) -> Self:
        """A new run. Its own options are removed from `options`."""
        policy, lookahead = options.pop("policy", None), options.pop("lookahead", None)
        if policy is not None:
            checks.instance("policy", policy, Policy, "vi.policies.Monotone(lipschitz=1.0)")
        if lookahead is not None:
            checks.instance("lookahead", lookahead, Lookahead, "vi.Lookahead(every=5)")
        return cls(
            output=outputs._resolve(options.pop("output", "last")),
            policy=policy,
            lookahead=lookahead,
            check_finite=checks.flag("check_finite", options.pop("check_finite", False)),
            compile=checks.flag("compile", options.pop("compile", False)),
            memory=dict(memory),
            modules=modules_of(modules),
        )
