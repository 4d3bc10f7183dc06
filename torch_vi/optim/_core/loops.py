"""Training loops in which a step would silently be another algorithm: refused, or named once."""

import inspect
import weakref
from dataclasses import dataclass, field
from typing import Any

from torch import nn
from torch.amp import GradScaler

from torch_vi._utils.frames import callers
from torch_vi._utils.warning import warn

_SCALERS_STEP = inspect.unwrap(GradScaler.step).__code__
_FRAMES = 12  # between GradScaler and us are a scheduler's, Accelerate's and torch's wrappers

_scaled: "weakref.WeakKeyDictionary[Any, weakref.WeakSet[Loop]]" = weakref.WeakKeyDictionary()
"""For each GradScaler, the optimizers that it has taken through a first half-step."""

HALF_STEPS = (
    "{name} takes two gradients for one iteration, so this step() without a closure only looks "
    "ahead, and the next one goes back and updates with the second gradient alone. If the two "
    "come from different losses, the first loss is dropped. If players with an optimizer each "
    "take turns, or GradScaler skips one of them, it is not the published method. For a loop "
    "that was written for Adam, use a method with one call, such as vi.OptimisticAdam. Or pass "
    "step() a closure, or call extrapolation() and then step(). If every step() is meant as a "
    "half-step, build the optimizer with half_steps=True"
)
SHARED_SCALER = (
    "one GradScaler steps this {name} and another optimizer of two half-steps. When it skips one "
    "of them after an overflow, the two stay out of phase from then on. Give all players one "
    "optimizer with a group for each, or use a method with one call, such as vi.OptimisticAdam"
)
EDITS = (
    "the weights keep being changed between the steps of {name}, and each time the points that it "
    "stores start anew from them. So this is not the published method, or its output forgets its "
    "past. To keep the weights in a set, pass constraint=, such as vi.Box(-0.01, 0.01)"
)
SAVED_IN_OUTPUT = (
    "{name}'s state is being saved inside `with opt.output():`, where the weights are the answer "
    "and not the last iterate. A run that resumes with those weights goes on from the answer. To "
    "resume exactly, save the model and the optimizer outside that block"
)
OTHER_OUTPUT = (
    "the loaded state was saved with another output=, which replaces the one that this {name} was "
    "built with. To change the output in a run, set group['output'] in each of opt.param_groups "
    "after loading"
)
UNKNOWN_DECAY = (
    "this state has weight decay, but the release of torch that saved it does not store whether it "
    "is Adam's or AdamW's. It is taken as Adam's. If it is AdamW's, build this optimizer with "
    "decoupled_weight_decay=True"
)


@dataclass(eq=False)
class Loop:
    """What an optimizer knows about the loop around it. None of it is needed to resume.

    It is one object because Lightning's wrapper is `self` inside our methods, and an attribute
    that was assigned there would stay on the wrapper.
    """

    modules: list[nn.Module] = field(default_factory=list)
    """Whose buffers a repeated sample must not advance again."""
    point: Any = None
    """The `Point` of the last step, which the next one uses if it is still current."""
    field_requests: list[Any] = field(default_factory=list)
    """Functions that are shown the next value of F, once."""
    monitors: list[Any] = field(default_factory=list)
    """Each has a `_before_step` and an `_after_step`."""
    is_extrapolating: bool = False
    """Whether the step under way was called by `extrapolation()`."""
    has_extrapolated: bool = False
    """Whether the last step was."""
    open_outputs: list[Any] = field(default_factory=list)
    """The `Point` of each `with opt.output():` block that is open."""
    resets: int = 0
    """How often an edit of the weights has made stored points start anew."""
    has_had_matrices: bool = False
    """Whether a parameter that it was given had more than one dimension."""
    comebacks: int = 0
    """How often parameters have left the groups and come back."""
    said: set[str] = field(default_factory=set)

    def say_once(self, message: str, name: str) -> None:
        if message not in self.said:
            warn(message.format(name=name))
            self.said.add(message)

    def check_bare_step(self, name: str, *, is_declared: bool) -> None:
        """For a `step()` without a closure that begins an iteration of two calls."""
        if not is_declared:
            self.say_once(HALF_STEPS, name)
        elif (scaler := _calling_scaler()) is not None:
            _scaled.setdefault(scaler, weakref.WeakSet()).add(self)
            own = id(self.point.parameters[0])
            if any(loop.point and id(loop.point.parameters[0]) != own for loop in _scaled[scaler]):
                self.say_once(SHARED_SCALER, name)


def refuse_scaler(what: str) -> None:
    """GradScaler, also inside Accelerate, unscales only the gradients that its `step` is given."""
    if _calling_scaler() is not None:
        raise RuntimeError(
            f"GradScaler cannot unscale the gradients of {what}. After each backward pass, call "
            "its step without a closure. Or use bfloat16, which needs no scaler"
        )


def refuse_accumulation(closure: Any, name: str) -> None:
    """Lightning's closure covers only the last of the batches that it has accumulated."""
    for argument in closure.args:
        if getattr(getattr(argument, "_trainer", None), "accumulate_grad_batches", 1) > 1:
            raise RuntimeError(
                f"{name} calls the closure again, but with accumulate_grad_batches > 1 Lightning "
                "repeats only the last batch. Use a method with one call, such as OptimisticAdam, "
                "or accumulate inside a closure of your own, with manual optimization"
            )


def _calling_scaler() -> Any:
    for frame in callers(_FRAMES):
        if frame.f_code is _SCALERS_STEP:
            return frame.f_locals["self"]
    return None
