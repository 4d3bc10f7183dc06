"""The base class: how a step is driven, so that a method has only its update to write."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar, TypeAlias

import torch

from torch_vi import outputs
from torch_vi._utils import checks, private
from torch_vi.optim._core import (
    averages,
    capture,
    documentation,
    loops,
    projections,
    resets,
    saving,
    tracing,
)
from torch_vi.optim._core.closures import Closure, Closures, NoGradient
from torch_vi.optim._core.optimizer import StatefulOptimizer
from torch_vi.optim._core.point import Point
from torch_vi.tensors import Number, Scalar, Vector, largest

Phase: TypeAlias = Callable[[Point, Vector], None]
"""What a method does with one value of F, which was taken at the present point."""

_MOST_RESETS = 2  # loading weights now and then is no reason for a warning


class Method(StatefulOptimizer):
    """The base class of all methods for a variational inequality ⟨F(z), u − z⟩ ≥ 0.

    z is the parameters. F is what a closure leaves in `.grad`, negated for the groups that
    maximize. The options `output`, `policy`, `lookahead`, `half_steps`, `check_finite` and
    `compile` belong to the optimizer as a whole. A parameter group may set each of the others.
    """

    # A method declares what it stores and allows, and writes `_phases` or else `_iterate`.

    _needs_closure: ClassVar[str | None] = None
    """Why it cannot go phase by phase, if it cannot."""
    _takes_turns: ClassVar[bool] = False
    """Whether each phase is one player's whole step, as in a loop that was written for Adam."""
    _takes_full: ClassVar[bool] = False
    """Whether it has a use for `step(full=)`."""

    # The interface

    @property
    def phase(self) -> int:
        """How many calls of the present iteration are done: 0 between iterations."""
        return self._progress().phase

    @property
    def iteration(self) -> int:
        """How many iterations are done."""
        return int(self._progress().iteration)

    @property
    def operator_calls(self) -> int:
        """How often F, or its part H, has been evaluated."""
        return int(self._progress().operator_calls)

    @property
    def active_blocks(self) -> tuple[int, ...]:
        """The indices of the groups whose gradients the next call must give. Others may be left."""
        return tuple(range(len(self.param_groups)))

    def step(
        self,
        closure: Closure | None = None,
        *,
        smooth: Closure | None = None,
        full: Closure | None = None,
    ) -> Any:
        """Do one iteration, or without a closure, the next phase of one.

        If no parameter has a gradient, nothing changes.

        Args:
            closure: zeroes the gradients, computes the loss and backpropagates it. If it raises,
                the parameters return to the start of the iteration. Without it, the present
                `.grad` is taken as the iteration's next value of F.
            smooth: computes, backpropagates and returns a convex G that all players minimize.
                Then F = ∇G + H, where H is what the closure gives.
            full: for the variance-reduced methods, a closure over all the data.

        Returns:
            What the closure's first call returned.
        """
        if not torch.compiler.is_compiling():
            return self._step(closure, smooth, full)
        is_bare = closure is None and smooth is None and full is None
        if is_bare and self._takes_one_call and tracing.traced_step(self.param_groups, self._key):
            return None
        return self._untraced_step(closure, smooth, full)

    def extrapolation(self, closure: Closure | None = None) -> Any:
        """Take the first half-step of an iteration, from the present `.grad` or the closure's."""
        name = type(self).__name__
        if self._takes_one_call:
            raise RuntimeError(f"{name} takes one call per iteration, so there is only step()")
        if self.phase:
            raise RuntimeError(f"{name} has already extrapolated: finish with step() first")
        if self._needs_closure:
            raise RuntimeError(f"{name} needs a closure for a whole step(): {self._needs_closure}")
        return self._half_step(closure)

    @contextmanager
    def output(self) -> Iterator[None]:
        """Inside this block the parameters hold the answer. Afterwards they are as before.

        Buffers, such as BatchNorm's statistics and spectral norm's vectors, are not averaged. They
        belong to the last iterate, and a forward pass in training mode still advances them.
        """
        with averages.showing(self._view(), self._loop.open_outputs, self._show_answer):
            yield

    # What a method writes

    def _phases(self) -> Sequence[Phase]:
        """The iteration, as one function for each evaluation of F.

        If there are several, the first has to remember the anchor. Only the last may change what
        outlives the iteration, since a closure may raise before it.
        """
        raise NotImplementedError

    def _iterate(self, z: Point, closures: Closures) -> None:
        """A whole iteration of a method that `_needs_closure`. It ends with `_finish`."""
        raise NotImplementedError

    def _last(self, z: Point) -> Vector:
        """The last iterate, for a method whose parameters rest at another point between steps."""
        return z.params

    def _closing_weight(self, z: Point) -> Scalar | None:
        """A further weight that the theorem's average gives the last iterate, if it gives one."""
        return None

    def _blocks(self) -> int:
        """The number of blocks that a policy has to allow for."""
        return 1

    # What a method calls

    def _record(self, z: Point, point: Vector, weight: Scalar, *, discount: Number = 1.0) -> None:
        """Offer the output a point that the method's theorem averages, with its weight there."""
        if not z.settings["output"]._takes_iterates:
            # Groups' step sizes change in proportion, so the largest stands for all.
            visit = outputs._Visit(z.progress.iteration + 1, largest(weight), discount)
            averages.offer(z, point, visit)

    def _finish(self, z: Point) -> None:
        """End the iteration."""
        progress = z.progress
        progress.phase = 0
        progress.age += 1
        if z.layout.averages and not z.ema_in_move():
            if z.may_pull():
                averages.pull_back(z, self._last(z))
            averages.offer_iterate(z, self._last(z))
        progress.iteration += 1
        if z.counters:
            z.counters.settle(progress, z.states)

    # What the solver calls, between iterations

    def _showing_last(self) -> Any:
        """As `output`, but with the last iterate."""
        return averages.showing(
            self._view(), self._loop.open_outputs, lambda z: z.params.copy_(self._last(z))
        )

    def _restart_at_present(self) -> None:
        """Begin anew from what the parameters hold now. Only step sizes and counters stay."""
        progress = self._progress()
        progress.age, progress.output_memory = 0, outputs._new_memory()
        for state in filter(None, self.state.values()):
            state.clear()
            state.update(step=0, progress=progress)
        self._loop.point = None

    # The machinery

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        documentation.complete(cls)

    @staticmethod
    def profile_hook_step(func: Callable[..., Any]) -> Callable[..., Any]:
        """torch wraps `step` in this."""
        return private.with_hooks(func)

    def _step(self, closure: Closure | None, smooth: Closure | None, full: Closure | None) -> Any:
        private.note_step(self)
        loop, had_gradients = self._loop, torch.is_grad_enabled()
        if loop.open_outputs:
            raise RuntimeError("cannot step inside `with opt.output():`, which would undo the step")
        if capture.is_under_way():
            self._check_capture(closure)
        z = self._open()
        closures = Closures(
            z, closure, smooth, full, self._is_idle, loop.modules, loop.field_requests
        )
        if closure is None and not z.states and _is_rehearsal(z):
            return None
        self._check_call(z, closure, smooth, full)
        for monitor in loop.monitors:
            monitor._before_step(z, closure, smooth)
        phase = z.progress.phase
        try:
            torch.set_grad_enabled(False)  # `no_grad` would take a tenth of a small step
            if phase and loop.has_extrapolated:
                loops.refuse_scaler("extrapolation()")
            if self._needs_closure:
                self._iterate(z, closures)
            else:
                self._take_phases(z, closures, is_whole=closure is not None)
        except NoGradient:
            if z.progress.phase and not phase:
                z.go_back()
        except BaseException:
            loop.has_extrapolated = False
            if z.progress.phase and z.layout.anchor:
                z.go_back()
            raise
        finally:
            torch.set_grad_enabled(had_gradients)
            z.publish()
            z.note_weights()
        loop.has_extrapolated = loop.is_extrapolating
        for monitor in loop.monitors:
            monitor._after_step(z)
        return closures.results[0] if closures.results else None

    _untraced_step = private.untraced(_step)

    def _open(self) -> Point:
        """The point for a step, with stored points that fit it."""
        loop = self._loop
        z: Point = loop.point
        if z is None or not z.is_current(self.param_groups, self.state):
            z = loop.point = self._new_point(self.state)
        if z.minds_projections and (warning := projections.look_for(z)):
            loop.say_once(warning, type(self).__name__)
        self._refresh(z)
        if loop.resets > _MOST_RESETS:
            loop.say_once(loops.EDITS, type(self).__name__)
        return z

    def _view(self) -> Point:
        """The point to look at. Weights that are cast or swapped just for that change no state."""
        loop = self._loop
        z: Point = loop.open_outputs[-1] if loop.open_outputs else loop.point
        if not loop.open_outputs:
            if z is None or not z.is_current(self.param_groups, self.state) or z.edits.exist():
                z = self._new_point(saving.scratch_copy(self.state, z), is_scratch=True)
            self._refresh(z)
        return z

    def _show_answer(self, z: Point) -> None:
        averages.show(z, self._last(z), self._closing_weight(z))

    def _refresh(self, z: Point) -> None:
        if (policy := z.settings["policy"]) is not None:
            z.steps = policy.steps(z.progress.iteration + 1, self._blocks())
            checks.non_negative("the policy's step", z.steps.step)
        self._follow_script(z)

    def _follow_script(self, z: Point) -> None:
        """Take in what a script has written into the step sizes and the weights."""
        z.read_step_sizes()
        could_undo = z.edits.left and (z.progress.phase or z.layout.outlives_iteration)
        if not could_undo:
            return
        if z.counters and capture.is_under_way():  # where nothing may wait for the device
            if z.edits.were_counted():
                if z.layout.points:
                    raise RuntimeError(capture.UNDONE_EDIT)
                self._loop.say_once(capture.UNSEEN_EDIT, type(self).__name__)
        elif resets.follow_edits(z) and z is self._loop.point:
            self._loop.resets += 1

    @property
    def _takes_one_call(self) -> bool:
        return not self._needs_closure and len(self._phases()) == 1

    def _check_capture(self, closure: Closure | None) -> None:
        loop, z = self._loop, self._loop.point
        if z is None or not z.is_current(self.param_groups, self.state):
            raise RuntimeError(capture.WARM_UP)
        capture.check_warm_up(z.progress, z.why_not_capturable)
        is_by_hand = loop.is_extrapolating or loop.has_extrapolated
        is_whole = closure is not None or self._takes_one_call or is_by_hand
        capture.check_step(self.param_groups, z.parameters[0].device, is_whole=is_whole)

    def _check_call(self, z: Point, closure: Any, smooth: Any, full: Any) -> None:
        name, loop = type(self).__name__, self._loop
        if full is not None and not self._takes_full:
            raise TypeError(f"{name} has no use for full=. The variance-reduced methods have")
        if closure is not None:
            loops.refuse_scaler("a closure")
            if isinstance(closure, partial) and not self._takes_one_call:
                loops.refuse_accumulation(closure, name)
        elif self._needs_closure or smooth:
            beside = "it gives H, beside `smooth`. If H is 0, let it leave zeros as gradients"
            reason = beside if smooth else self._needs_closure
            raise RuntimeError(f"{name}.step needs a closure: {reason}")
        elif z.layout.anchor and not (z.progress.phase or self._takes_turns):
            is_by_hand = loop.is_extrapolating or loop.has_extrapolated
            if not is_by_hand and any(p.grad is not None for p in z.parameters):
                loop.check_bare_step(name, is_declared=z.settings["half_steps"])

    def _take_phases(self, z: Point, closures: Closures, *, is_whole: bool) -> None:
        """The next phase, and with `is_whole` the rest of the iteration too."""
        loop, progress = self._loop, z.progress
        field = closures.field()
        if is_whole:  # Lightning runs all of the user's code inside the closure
            self._follow_script(z)
        if loop.has_extrapolated and not (progress.phase or loop.is_extrapolating):
            self._advance(z, field.only(()))  # that extrapolation found no gradient
        self._advance(z, field)
        while is_whole and progress.phase and not loop.is_extrapolating:
            self._advance(z, closures.field())

    def _advance(self, z: Point, field: Vector) -> None:
        phases, index = self._phases(), z.progress.phase
        if index + 1 >= len(phases):
            phases[-1](z, field)
            self._finish(z)
            return
        phases[index](z, field)
        if not z.progress.phase:
            raise RuntimeError(
                f"the first phase of {type(self).__name__} has to call z.remember(), or z.move "
                "with remember=True, so that the iteration can return to its start"
            )
        z.progress.phase = index + 1

    def _half_step(self, closure: Closure | None) -> Any:
        self._loop.is_extrapolating = True  # through `step`, which hooks and wrappers watch
        try:
            return self.step(closure)
        finally:
            self._loop.is_extrapolating = False

    def _is_idle(self) -> bool:
        """Whether it is the turn of frozen groups, so that a call has no gradient to give."""
        trained = [any(p.requires_grad for p in group["params"]) for group in self.param_groups]
        return any(trained) and not any(trained[index] for index in self.active_blocks)


documentation.complete(Method)


def _is_rehearsal(z: Point) -> bool:
    """Whether a checkpointing tool steps only to see the state, which is then made here.

    It gives zeros as step sizes and as gradients. Such a step must not count as a half-step.
    """
    return not any(z.lr.values) and not any(map(torch.any, z.gradient()))
