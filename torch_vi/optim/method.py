"""The base class: everything that an optimizer does but its method's own update."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, TypeAlias

import torch
from torch.optim import Optimizer

from torch_vi import outputs
from torch_vi._sampling import modules_of
from torch_vi.constraints.geometry import EUCLIDEAN
from torch_vi.optim import answer, options, storage
from torch_vi.optim.iterate import Iterate
from torch_vi.optim.operator import Closure, Operator
from torch_vi.optim.options import Check, Modules, Params
from torch_vi.optim.player import ANSWER, Player
from torch_vi.optim.run import Run
from torch_vi.tensors import Scalar, Vector
from torch_vi.tensors.memory import trade_

Phase: TypeAlias = Callable[[Iterate, Vector], None]
"""What a method does with one value of F, which was taken at the present point."""

ANCHOR = "anchor"
"""The slot that holds the start of the iteration, in the methods that leave it to evaluate F."""


class Method(Optimizer):
    """The base class of all methods for a variational inequality ⟨F(z), u − z⟩ ≥ 0.

    z is the parameters. F is what a closure leaves in `.grad`, negated for the groups that
    maximize. Every method takes these options, each also for a single parameter group:

    Args:
        lr: the step size γ.
        maximize: whether the group climbs the loss.
        constraint: the set, such as `vi.Box(-1, 1)`, that holds each tensor after every move.
        penalty: a function, such as `vi.L1(0.1)`, that the group minimizes through its prox.
        weight_decay: adds weight_decay·z to F. With `decoupled_weight_decay=True`, each move
            shrinks z by the factor 1 − lr·weight_decay instead, as in AdamW.
        base: "sgd" is the method as published. "adam" steps along Adam's direction in place of F,
            and takes `betas`, `eps`, `amsgrad`, `fused` and `foreach` as `torch.optim.Adam` does.

    And these, for the optimizer as a whole:

    Args:
        output: "last", "average", or an object from `vi.outputs`. See `output`.
    """

    # A method declares what it stores and allows, and writes `_phases` or else `_iterate`.

    _family: ClassVar[str] = "custom"
    """Names the method in stored states, so it never changes. A preset has its method's."""
    _slots: ClassVar[tuple[str, ...]] = ()
    """The vectors that it stores. They start as zeros."""
    _points: ClassVar[tuple[str, ...]] = ()
    """Further stored vectors, which start as copies of the parameters."""
    _options: ClassVar[Mapping[str, tuple[Any, Check]]] = {}
    """The default and the check of each group option of its own."""
    _needs_closure: ClassVar[str | None] = None
    """Why it cannot go phase by phase, if it cannot."""

    def __init__(
        self,
        params: Params,
        defaults: Mapping[str, Any],
        *,
        modules: Modules = (),
        memory: Mapping[str, Any] | None = None,
    ) -> None:
        given = {name: value for name, value in defaults.items() if name != "output"}
        self._run = Run(
            output=outputs._resolve(defaults.get("output", "last")),
            memory=dict(memory or {}),
            modules=modules_of(modules),
        )
        if isinstance(params, torch.nn.Module):
            raise TypeError(
                "params must be tensors or groups, not a module: pass its .parameters()"
            )
        super().__init__(params, options.resolve(given, {}, self._options))

    # The interface

    @property
    def phase(self) -> int:
        """How many calls of the present iteration are done: 0 between iterations."""
        return self._run.phase

    @property
    def iteration(self) -> int:
        """How many iterations are done."""
        return self._run.iteration

    @property
    def operator_calls(self) -> int:
        """How often F, or its part H, has been evaluated."""
        return self._run.operator_calls

    def step(self, closure: Closure | None = None, *, smooth: Closure | None = None) -> Any:
        """Do one iteration, or without a closure, the next phase of one.

        Args:
            closure: zeroes the gradients, computes the loss and backpropagates it. If it raises,
                the parameters return to the start of the iteration. Without it, the present
                `.grad` is taken as the iteration's next value of F.
            smooth: computes, backpropagates and returns a convex G that all players minimize.
                Then F = ∇G + H, where H is what the closure gives.

        Returns:
            What the closure's first call returned.
        """
        if closure is None and (self._needs_closure or smooth):
            reason = self._needs_closure or "its `smooth` part would overwrite the present .grad"
            raise RuntimeError(f"{type(self).__name__}.step needs a closure: {reason}")
        with self._stepping() as z:
            operator = Operator(z, self._run, closure, smooth)
            if closure is None:
                self._advance(z, operator())
                return None
            try:
                self._iterate(z, operator)
            except BaseException:
                if self.phase:
                    self._come_back(z)
                raise
        return operator.results[0]

    def extrapolation(self, closure: Closure | None = None) -> Any:
        """Take the first half-step of an iteration, from the present `.grad` or the closure's."""
        name = type(self).__name__
        if not self._needs_closure and len(self._phases()) == 1:
            raise RuntimeError(f"{name} takes one call per iteration, so there is only step()")
        if self.phase:
            raise RuntimeError(f"{name} has already extrapolated: finish with step() first")
        with torch.enable_grad():
            result = closure() if closure and not self._needs_closure else None
        self.step()
        return result

    @contextmanager
    def output(self) -> Iterator[None]:
        """Inside this block the parameters hold the answer. Afterwards they are as before.

        Buffers, such as BatchNorm's statistics and spectral norm's vectors, are not averaged. They
        belong to the last iterate, and a forward pass in training mode still advances them.
        """
        z = self._open()
        held = z.point.clone()
        self._run.open_outputs += 1
        try:
            with _moving():
                self._show_answer(z)
            yield
        finally:
            self._run.open_outputs -= 1
            with _moving():
                z.point.copy_(held)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group between two iterations. It joins the output as if it had been at rest."""
        if self.phase:
            raise RuntimeError("cannot add a group inside an iteration: finish it with step()")
        if not isinstance(param_group, dict) or "params" not in param_group:
            raise TypeError(f"a group must be a dict with the key 'params', not {param_group!r}")
        group = {**param_group, **options.resolve(param_group, self.defaults, self._options)}
        super().add_param_group(group)
        try:
            player = Player(len(self.param_groups) - 1, group, self.state)
            player.check()
            self._check_group(player)
            player.allocate(self._all_slots(self._run))
        except BaseException:
            for parameter in self.param_groups.pop()["params"]:
                self.state.pop(parameter, None)
            raise

    def state_dict(self) -> dict[str, Any]:
        """All state, as data that `torch.load(weights_only=True)` reads, also between phases."""
        return storage.encode(super().state_dict(), self._run, self._family)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a saved state, whose options replace these. An error changes nothing."""
        loaded: list[storage.Loaded] = []

        def decode(_: Optimizer, given: dict[str, Any]) -> dict[str, Any]:
            present = (self.param_groups, self._run, self._family, self._all_slots)
            loaded.append(storage.decode(given, *present))
            bare = [{**g, "constraint": None, "penalty": None} for g in loaded[0].groups]
            return {"state": {}, "param_groups": bare}

        def install(_: Optimizer) -> None:
            groups, states, run = loaded[0]
            for ours, theirs in zip(self.param_groups, groups, strict=True):
                ours.update(constraint=theirs["constraint"], penalty=theirs["penalty"])
            self.state.update(states)
            vars(self._run).update(vars(run))

        # As hooks, these run after the user's pre-hooks and before the user's post-hooks.
        with (
            self.register_load_state_dict_pre_hook(decode),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return {
            **super().__getstate__(),
            "_run": replace(self._run, observers=[], addresses={}, open_outputs=0),
        }

    # What a method writes

    def _phases(self) -> Sequence[Phase]:
        """The iteration, as one function for each evaluation of F.

        Only the last may change what outlives the iteration, since a closure may raise before it.
        """
        raise NotImplementedError

    def _iterate(self, z: Iterate, operator: Operator) -> None:
        """The rest of the iteration, with a closure. A method that has no phases overrides this."""
        self._advance(z, operator())
        while self.phase:
            self._advance(z, operator())

    def _check_group(self, player: Player) -> None:
        """Raise `ValueError` if the method cannot serve a group with these options."""
        if player.group["decoupled_weight_decay"] and player.prox.geometry is not EUCLIDEAN:
            raise ValueError("decoupled weight decay needs the Euclidean geometry: leave it out")

    def _last(self, z: Iterate) -> Vector:
        """The last iterate, between two iterations."""
        return z.point

    # What a method calls

    def _depart(self, z: Iterate) -> Vector:
        """Remember the start of the iteration, to which an error returns, and give that anchor."""
        anchor = z[ANCHOR].copy_(z.point)
        trade_(z.point, anchor)  # so that `_come_back` leaves the parameters in their own memory
        self._run.phase = 1
        return anchor

    def _come_back(self, z: Iterate) -> None:
        """Return to the start of the iteration. This uses the anchor up."""
        z.point.copy_(trade_(z.point, z[ANCHOR]))
        self._run.phase = 0

    def _record(self, z: Iterate, point: Vector, weight: Scalar, *, discount: float = 1.0) -> None:
        """Offer the output a point that the method's theorem averages, with its weight there."""
        answer.offer_weighted(z, self._run, point, weight, discount)

    def _finish(self, z: Iterate) -> None:
        """End the iteration."""
        run = self._run
        answer.offer_iterate(z, run, self._last(z))
        run.phase = 0
        run.iteration += 1
        run.started_groups = len(z.players)

    # The machinery

    def _all_points(self, run: Run) -> tuple[str, ...]:
        return (*self._points, *answer.points(run))

    def _all_slots(self, run: Run) -> tuple[str, ...]:
        return (*self._slots, *self._all_points(run))

    def _open(self) -> Iterate:
        z = Iterate(self.param_groups, self.state)
        # Casting or moving a parameter gives it new memory, so most steps need not look closer.
        addresses, checked = z.addresses(), self._run.addresses
        if addresses != checked.get(self.phase) or not any(addresses):
            for player in z.players:
                player.follow_parameters()
            checked[self.phase] = addresses
        return z

    @contextmanager
    def _stepping(self) -> Iterator[Iterate]:
        if self._run.open_outputs:
            raise RuntimeError("cannot step inside `with opt.output():`, which would undo the step")
        with _moving():
            z = self._open()
            new_groups = range(self._run.started_groups, len(z.players))
            if new_groups and not self.phase:  # only now: users load weights after construction
                for slot in self._all_points(self._run):
                    z[slot].copy_(z.point.only(new_groups))
            yield z

    def _advance(self, z: Iterate, field: Vector) -> None:
        """Run the next phase."""
        phases, index = self._phases(), self._run.phase
        if index == 0 and ANCHOR in self._slots:
            self._depart(z)
        phases[index](z, field)
        if index + 1 < len(phases):
            self._run.phase = index + 1
        else:
            self._finish(z)

    def _show_answer(self, z: Iterate) -> None:
        run = self._run
        if run.phase:
            z.point.copy_(z[ANCHOR])
        point = z[ANSWER] if answer.points(run) else self._last(z)
        z.point.copy_(point.only(range(run.started_groups)))


@contextmanager
def _moving() -> Iterator[None]:
    """Surrounds every change of the parameters."""
    try:
        with torch.no_grad():
            yield
    finally:
        torch.clear_autocast_cache()  # it would serve casts of the parameters' earlier values
