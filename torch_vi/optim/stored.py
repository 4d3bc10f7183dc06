"""An optimizer's groups and state: how they are made, saved, loaded and copied."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_vi._utils.checks import Check
from torch_vi.optim import answer, compiled, lookahead, options, storage
from torch_vi.optim.bases import Group
from torch_vi.optim.iterate import Iterate
from torch_vi.optim.options import Params
from torch_vi.optim.player import Player, new_state
from torch_vi.optim.roster import Roster
from torch_vi.optim.run import Run


class StoredOptimizer(Optimizer):
    """The half of `Method` that takes no steps. A method declares here what it stores."""

    _family: ClassVar[str] = "custom"
    """Names the method in stored states, so it never changes. A preset has its method's."""
    _slots: ClassVar[tuple[str, ...]] = ()
    """The vectors that it stores. They start as zeros."""
    _points: ClassVar[tuple[str, ...]] = ()
    """Further stored vectors, which start as copies of the parameters, also after a restart."""
    _options: ClassVar[Mapping[str, tuple[Any, Check]]] = {}
    """The default and the check of each group option of its own."""

    def __init__(self, params: Params, defaults: dict[str, Any], run: Run) -> None:
        if isinstance(params, torch.nn.Module):
            raise TypeError(
                "params must be tensors or groups, not a module: pass its .parameters()"
            )
        self._run = run
        super().__init__(params, options.resolve(defaults, {}, self._options))
        if run.compile:
            compiled.warn_if_unavailable(list(self.state))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group between two iterations. It joins the output as if it had been at rest."""
        if self._run.phase:
            raise RuntimeError("cannot add a group inside an iteration: finish it with step()")
        if not isinstance(param_group, dict) or "params" not in param_group:
            raise TypeError(f"a group must be a dict with the key 'params', not {param_group!r}")
        group = {**param_group, **options.resolve(param_group, self.defaults, self._options)}
        # torch's wrapper around this would import its compiler, which takes seconds.
        inspect.unwrap(Optimizer.add_param_group)(self, group)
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
            present = (self.param_groups, self._run, self._family, self._new_state)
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
            "_run": replace(self._run, observers=[], roster=None, addresses={}, open_outputs=0),
        }

    def _check_group(self, player: Player) -> None:
        """Raise `ValueError` if the method cannot serve a group with these options."""

    def _own_points(self, run: Run) -> tuple[str, ...]:
        """`_points`, for a method whose settings decide which it needs."""
        return self._points

    def _all_points(self, run: Run) -> tuple[str, ...]:
        slow = (lookahead.SLOW,) if run.lookahead else ()
        return (*self._own_points(run), *slow, *answer.points(run))

    def _all_slots(self, run: Run) -> tuple[str, ...]:
        return (*self._slots, *self._all_points(run))

    def _open(self) -> Iterate:
        """The parameters as one point, with a state that matches them."""
        run = self._run
        if run.roster is None or not run.roster.describes(self.param_groups, self.state):
            roster = Roster(self.param_groups, self.state, compile=run.compile)
            if not all(all(player.states) for player in roster.players):
                self._adopt_new_parameters(roster)
            run.roster = roster
        z = Iterate(run.roster)
        # Casting or moving a parameter gives it new memory, so most steps need not look closer.
        addresses = z.addresses()
        if addresses != run.addresses.get(run.phase) or not any(addresses):
            for player in z.players:
                player.follow_parameters()
            run.addresses[run.phase] = addresses
        return z

    @torch.no_grad()
    def _adopt_new_parameters(self, roster: Roster) -> None:
        """Tools that shard or move a model put its new parameters into the groups."""
        for gone in self.state.keys() - set(roster.parameters):
            del self.state[gone]
        for player in roster.players:
            for parameter in player.parameters:
                if not self.state[parameter]:
                    self.state[parameter].update(
                        self._new_state(parameter, player.group, self._run)
                    )

    def _new_state(self, parameter: Tensor, group: Group, run: Run) -> dict[str, Any]:
        """That of a parameter which has been at rest."""
        state = new_state(parameter, group, self._all_slots(run))
        for slot in self._all_points(run):
            state[slot].copy_(parameter.detach())
        return state
