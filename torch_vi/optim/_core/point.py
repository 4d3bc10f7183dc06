"""The point z, with its stored vectors: the vocabulary in which methods are written."""

import math
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_vi._utils.distributed import drop_gathered_weights
from torch_vi.optim._core import compiled_move
from torch_vi.optim._core.capture import Counters
from torch_vi.optim._core.edits import Edits, Samples, loaded_samples
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.marks import Marks
from torch_vi.optim._core.move import Move
from torch_vi.optim._core.state import ANCHOR, ANSWER, DISPLACEMENT, OWED, Layout, Progress, State
from torch_vi.outputs import EMA
from torch_vi.policies import Steps
from torch_vi.tensors import Number, Part, PerGroup, Scalar, Vector, is_nonzero, of_group, widest
from torch_vi.tensors.memory import ORDINARY, trade_
from torch_vi.tensors.sweep import Kernel, are_apart


class Point:
    """All parameters of an optimizer as one point z.

    It only refers to what `param_groups` and `state` hold, and a new one takes its place as soon
    as `is_current` finds that a script has changed either.

    A *field* is a value of F as `.grad` has it: not yet negated for the groups that maximize.
    Fields add and scale as they are, and the sign is applied where one moves the point. So no
    gradient is copied or written just to negate it.

    Attributes:
        params: the parameters' values, to read and to write.
        parameters: the user's own tensors, which have the `.grad`.
        settings: the options of the optimizer as a whole.
        memory: the method's own running numbers.
        lr: each group's step size, times the policy's.
        steps: what the policy prescribes for this iteration.
        kernel: the compiled kernel, if it was asked for and can be had.
        counters: with `capturable=True`, what keeps the running numbers on the device.
    """

    # On a small game, a step's time goes to Python's calls, and each comprehension is one. So what
    # every step runs is written as plain loops.

    def __init__(
        self,
        groups: list[Group],
        states: MutableMapping[Tensor, State],
        settings: Mapping[str, Any],
        layout: Layout,
        progress: Progress,
        earlier: "Point | None",
        why_not_capturable: str | None,
    ) -> None:
        self.groups, self.settings, self.layout = groups, settings, layout
        if why_not_capturable:
            vars(progress).update(progress.to_data())  # none of its numbers stays on a device
        self.progress, self.memory = progress, progress.memory
        self.parameters = [parameter for group in groups for parameter in group.parameters]
        self.params = Vector([group.tensors for group in groups])
        self.lr, self.steps = PerGroup([]), Steps(1.0)
        self.minds_projections = any(group.base.minds_projections for group in groups)
        self.is_sharded = any(group.shards for group in groups)
        is_ordinary = ORDINARY.issuperset(map(type, self.parameters))
        self.why_not_capturable = why_not_capturable
        self.counters = None if why_not_capturable else Counters(progress, self.parameters[0])
        kernel = (
            Kernel.load() if settings["compile"] and is_ordinary and not self.counters else None
        )
        self.kernel = kernel if isinstance(kernel, Kernel) else None
        self._all_states = states
        self._vectors: dict[str, Vector] = {}
        for name in layout.vectors:
            self._vectors[name] = Vector([group.vectors.setdefault(name, {}) for group in groups])
        self._marks = Marks([group.options for group in groups], settings)

        samples = (earlier.edits.samples() if earlier else {}) | loaded_samples(states)
        if earlier is not None:  # what has left the groups may be changed unseen
            for parameter in set(earlier.parameters).difference(self.parameters):
                states.get(parameter, {}).pop("progress", None)
        has_lost_points = False
        for group in groups:
            for position in list(group.tensors):
                if "step" in (state := states.get(group.parameters[position], {})):
                    had_points = "progress" in state
                    if not self.counters:
                        state["step"] = int(state["step"])
                    has_lost_points |= group.attach(position, state, layout, progress) & had_points
        if has_lost_points:
            self.restart()
        self._survey(samples, is_unchecked=True)

    # Staying true to what the user holds

    def is_current(self, groups: Sequence[dict[str, Any]], states: Mapping[Tensor, Any]) -> bool:
        """Whether a new `Point` would be the same as this one."""
        return self._marks.hold(groups, states)

    def _survey(self, samples: Samples, *, is_unchecked: bool) -> None:
        """Note which parameters have a state, and how they are now."""
        self.states = [state for group in self.groups for state in group.states.values()]
        self._marks.note_states(self.groups, self._all_states)
        self._samples_always = self.layout.outlives_iteration or self.minds_projections
        watched = self.groups if self._samples_always or self.layout.anchor else []
        may_look = not (self.is_sharded or self.counters)
        self.edits = Edits(watched, samples, may_look=may_look, is_unchecked=is_unchecked)

    def note_weights(self) -> None:
        """The weights as they are now are our own work, and any change of them is an edit."""
        self.edits.note(keeps_sample=self._samples_always or self.progress.phase > 0)

    def gradient(self) -> Vector:
        """What `.grad` holds now. The tensors are the user's: read them, and keep only copies.

        A parameter gets its state here, when it first has a gradient.
        """
        parts, is_known = [], True
        for group in self.groups:
            parts.append(part := group.gradients(self._marks.written))
            is_known = is_known and part.keys() <= group.states.keys()
        if is_known:
            return Vector(parts)
        for group, part in zip(self.groups, parts, strict=True):
            for position in sorted(part.keys() - group.states.keys()):
                group.check_parameter(position)
                state = self._all_states.setdefault(group.parameters[position], {})
                state.pop("progress", None)
                group.attach(position, state, self.layout, self.progress)
        self._survey(self.edits.samples(), is_unchecked=False)
        return self.gradient()

    def read_step_sizes(self) -> None:
        self.lr = PerGroup([])
        for group in self.groups:
            lr = group.options["lr"] if self.counters else None
            if isinstance(lr, Tensor) and lr.device == self.parameters[0].device:
                self.lr.values.append(lr.detach().reshape(()).to(widest(lr)))
            else:
                self.lr.values.append(group.read_lr() * self.steps.step)

    def publish(self) -> None:
        """Drop the copies of the parameters that others keep. Call it after a move."""
        torch.clear_autocast_cache()
        if self.is_sharded:
            drop_gathered_weights()

    # What a method reads

    def __getitem__(self, name: str) -> Vector:
        """The vector that is stored under this name, for the parameters that have a state."""
        return self._vectors[name]

    @property
    def anchor(self) -> Vector:
        """The start of the iteration, for the parameters that may have moved away from it."""
        index = self.progress.anchored_group
        return self._vectors[ANCHOR] if index < 0 else self._vectors[ANCHOR].only({index})

    @property
    def sign(self) -> PerGroup:
        """−1 for the groups that maximize: the factor that turns a vector into a field."""
        return PerGroup([group.sign for group in self.groups])

    def option(self, name: str, *, default: Scalar = math.nan) -> PerGroup:
        """Each group's value of an option, and `default` where that is None."""
        values = []
        for group in self.groups:
            value = group.options[name]
            values.append(of_group(default, group.index) if value is None else float(value))
        return PerGroup(values)

    def newcomers(self, field: Vector) -> Vector:
        """The part of `field` for the parameters that have had none since their slots were made."""
        parts = []
        for group in self.groups:
            part = {}
            for position, value in field.parts[group.index].items():
                state = group.states[position]
                is_settled = self.counters and isinstance(state["step"], Tensor)
                if not is_settled and state["step"] in (0, state["first_step"]):
                    part[position] = value
            parts.append(part)
        return Vector(parts)

    def where(self, test: Callable[[Tensor, State], Any]) -> Vector:
        """The parameters that have a state, and pass this test together with it."""
        return Vector(
            [
                {i: g.tensors[i] for i, state in g.states.items() if test(g.parameters[i], state)}
                for g in self.groups
            ]
        )

    def moved(self) -> Vector:
        """The parameters that have taken a step."""
        return self.where(lambda _, state: is_nonzero(state["step"]))

    # How a method moves the point

    def move(
        self,
        field: Vector,
        step: Scalar,
        *,
        remember: bool = False,
        from_anchor: bool = False,
        previous: Vector | None = None,
        optimism: Scalar = 0.0,
        is_direction: bool = False,
        project: bool = True,
    ) -> None:
        """z ← P_z(step·u), where u is the direction that each group's base makes of `field`.

        A parameter that `field` lacks takes no step.

        Args:
            remember: `z.remember()` first.
            from_anchor: `z.go_back()` first.
            previous: step along u + optimism·(u − previous) instead, and keep u in `previous`.
            is_direction: `field` is u itself, as `z.direction` gave it.
            project: whether the step ends in the prox of the group's constraint and penalty.
        """
        moves, done, share = self._moves(field, is_direction), None, 0.0
        if self.kernel and not is_direction:
            share = self.ema_in_move() if from_anchor or not self.layout.anchor else 0.0
            vectors = {
                "keep" if remember else "origin": self.anchor if remember or from_anchor else None,
                "previous": previous,
                "answer": self[ANSWER] if share else None,
            }
            if are_apart(self.parameters):
                moves = compiled_move.take(self.kernel, moves, step, optimism, share, vectors)
            done = field.off(field.only({move.group.index for move in moves}))
        for move in moves:
            if move.decay and previous is None:  # the optimistic move adds it tile by tile
                move.add_decay()
        if remember:
            self.remember(done=done)
        elif from_anchor:
            self.go_back(done=done)

        clamped = []
        for move in moves:
            index = move.group.index
            kept = None if previous is None else previous.parts[index]
            if move.take(of_group(step, index), kept, of_group(optimism, index), project):
                clamped.append(move.group)
        for group in self.groups:
            if project and group.has_prox and group.prox.is_euclidean and group not in clamped:
                group.project_(field.parts[group.index], of_group(step, group.index))
        if share and done is not None:
            self[ANSWER].lerp_(self.params.off(done), share)

    def ema_in_move(self) -> float:
        """The share by which the iteration's last move advances an EMA, or 0 if it does not.

        That saves the compiled kernel a pass, where the move's result is the iteration's.
        """
        output = self.settings["output"]
        if not (self.kernel and type(output) is EMA and output.decay and self.progress.iteration):
            return 0.0
        is_pulled = DISPLACEMENT in self.layout.slots or self.may_pull()
        is_projected = any(group.has_prox for group in self.groups)
        is_result = self.layout.only_moves and not (is_pulled or is_projected)
        return 1 - output.decay if is_result else 0.0

    def may_pull(self) -> bool:
        """Whether this iteration may end with Lookahead's pull toward its stored point."""
        if (lookahead := self.layout.lookahead) is None:
            return False
        is_time = (self.progress.iteration + 1) % lookahead.every == 0
        return is_time or any(state[OWED] for state in self.states)

    def direction(self, field: Vector, *, out: Vector | None = None) -> Vector:
        """What each group's base makes of `field`: in `out`, or else in tensors only to be read."""
        parts: list[Part] = [{} for _ in self.groups]
        for move in self._moves(field, is_direction=False):
            index = move.group.index
            parts[index] = move.direction(None if out is None else out.parts[index])
        return Vector(parts)

    def _moves(self, field: Vector, is_direction: bool) -> list[Move]:
        moves, lacks_decay, is_capturable = [], self.layout.only_moves, self.counters is not None
        for group in self.groups:
            if part := field.parts[group.index]:
                moves.append(Move(group, part, is_direction, lacks_decay, is_capturable))
        return moves

    def remember(self, *, done: Vector | None = None) -> Vector:
        """Make the present point the anchor, to which an error returns, and give that anchor."""
        anchor = self.anchor
        rest = anchor if done is None else anchor.off(done)
        # The second trade, in `go_back`, leaves the parameters in their own memory again.
        if trade_(self.params, rest.copy_(self.params)) is not rest:
            self._marks.note_addresses()
        self.progress.phase = 1
        return anchor

    def go_back(self, *, done: Vector | None = None) -> None:
        """Return to the start of the iteration. This uses the anchor up."""
        anchor = self.anchor if done is None else self.anchor.off(done)
        self.params.copy_(rest := trade_(self.params, anchor))
        if rest is not anchor:
            self._marks.note_addresses()
        self.progress.phase = 0

    @torch.no_grad()
    def restart(self) -> None:
        """Let the method go on from the present iterate as from a start, with its moments."""
        for name in self.layout.points:
            self[name].copy_(self.params)
            if self.progress.phase and self.layout.anchor:
                self[name].copy_(self.anchor)
        self.progress.age = 0

    def project(self, support: Vector) -> None:
        """Return the parameters in `support` to their sets, by the shortest way."""
        for group, part in zip(self.groups, support.parts, strict=True):
            if group.prox.constraint is not None and group.prox.is_euclidean:
                group.project_(part, None)

    def blend(self, other: Vector, share: Number) -> None:
        """Move z this share of the way to `other`, along a straight line in the mirror space."""
        for group, target in zip(self.groups, other.parts, strict=True):
            geometry = group.prox.geometry
            images = geometry.lift({i: group.tensors[i] for i in target})
            Vector([images]).lerp_(Vector([geometry.lift(target)]), share)
            geometry.lower_(group.tensors, images)

    def move_from_blend(
        self, origin: Vector, other: Vector, share: float, field: Vector, step: Scalar
    ) -> None:
        """A prox with two centres, which is one from their weighted mean in the mirror space.

        `share` is the weight of `other`. What has no gradient in `field` stays at `origin`.
        """
        self.params.copy_(origin)
        self.blend(other.on(field), share)
        self.move(field, step)
