"""An optimizer's groups and state: how they are made, read, saved, loaded and copied."""

import copy
import inspect
from collections import defaultdict
from collections.abc import Mapping, MutableMapping
from typing import Any, ClassVar

import torch
from torch.optim import Optimizer

from torch_vi import outputs
from torch_vi._utils import private
from torch_vi._utils.sampling import modules_of
from torch_vi.optim._core import (
    averages,
    loops,
    migrations,
    options,
    refusals,
    saving,
    tracing,
    wrappers,
)
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.options import Declared, Modules, Params
from torch_vi.optim._core.point import Point
from torch_vi.optim._core.refusals import Feature
from torch_vi.optim._core.state import ANCHOR, DISPLACEMENT, OWED, Layout, Progress, find_progress
from torch_vi.optim.bases import base_of, editions, foreign
from torch_vi.optim.bases.roles import role_of
from torch_vi.tensors import sweep


@private.untraced
def _break_graph() -> None:
    """Compiled code runs the graph that it has so far before it calls this."""


class StatefulOptimizer(Optimizer):
    """The half of `Method` that takes no steps. A method declares here what it has and stores."""

    _family: ClassVar[str] = "custom"
    """Names the method in stored states, so it never changes. A preset has its method's."""
    _options: ClassVar[Declared] = {}
    """The default and the check of each option that a group may set for itself."""
    _settings: ClassVar[Declared] = {}
    """The same for the options of the optimizer as a whole, on which all groups agree."""
    _if_not_stored: ClassVar[Mapping[str, Any]] = {}
    """What a stored state meant by leaving an option out, where that is not today's default."""
    _refuses: ClassVar[Mapping[Feature, str]] = {}
    """The options with which it would be wrong, and why."""
    _slots: ClassVar[tuple[str, ...]] = ()
    """The vectors that it stores, which start as zeros."""
    _points: ClassVar[tuple[str, ...]] = ()
    """The vectors that start as copies of the weights. `ANCHOR` is one."""
    _flags: ClassVar[tuple[str, ...]] = ()
    """The truth values that it stores for each parameter."""
    _memory: Mapping[str, float] = {}
    """Its running numbers, with their first values. The constructor's `memory=` adds to them."""
    _only_moves: ClassVar[bool] = False
    """Whether each field goes straight into one move, which then adds the weight decay to it."""
    _takes_plain_steps: ClassVar[bool] = False
    """Whether it moves only through `own_steps.take`, so that Lookahead can count those steps."""
    _group_class: ClassVar[type[Group]] = Group

    def __init__(
        self,
        params: Params,
        defaults: Mapping[str, Any],
        *,
        modules: Modules = (),
        memory: Mapping[str, float] | None = None,
    ) -> None:
        if isinstance(params, torch.nn.Module):
            raise TypeError(
                "params must be tensors or groups, not a module: pass its .parameters()"
            )
        self._begin_loop(modules_of(modules))
        self._memory = {**self._memory, **(memory or {})}
        given = dict(defaults)
        lr = 1e-3
        if given.get("base") == "auto":
            params = options.listed(params)
            given["edition"] = editions.of_optimizer(given, params)
            lr = editions.EDITIONS[given["edition"]].lr
        if given.get("lr") is None:
            given["lr"] = 1.0 if given.get("policy") else lr
        resolved = options.resolve(given, {}, self._declared())
        options.refuse_unknown(given, resolved, is_group=False)
        super().__init__(params, resolved)
        if resolved["compile"]:
            sweep.warn_if_unavailable([p for group in self.param_groups for p in group["params"]])

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, at any time. It joins the output as if it had been at rest."""
        if not isinstance(param_group, dict) or "params" not in param_group:
            raise TypeError(f"a group must be a dict with the key 'params', not {param_group!r}")
        settings = self._read_settings(self.param_groups[:1])
        resolved = options.resolve(param_group, self._usual(settings), self._declared())
        options.refuse_unknown(param_group, resolved, is_group=True)
        self._read_settings([settings, resolved])
        # torch's wrapper around this would import its compiler, which takes seconds.
        inspect.unwrap(Optimizer.add_param_group)(self, entry := {**param_group, **resolved})
        try:
            wrappers.note_group(self, entry)
            group = self._new_group(len(self.param_groups) - 1, entry)
            group.check()
            refusals.check(type(self), self._refuses, group)
            self._check_group(group)
            is_ours = entry["capturable"] and not isinstance(group.base, foreign.Foreign)
            if is_ours and (reason := refusals.against_capture(self._refuses, group)):
                raise ValueError(f"{type(self).__name__} cannot take capturable=True: {reason}")
        except BaseException:
            self.param_groups.pop()
            raise

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As torch's, whose wrappers take a third of a small step, and seconds at first."""
        if not set_to_none:
            super().zero_grad(set_to_none=False)
            return
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.grad = None

    def state_dict(self) -> dict[str, Any]:
        """All state, as data that `torch.load(weights_only=True)` reads, also between phases."""
        if self._loop.open_outputs:
            self._loop.say_once(loops.SAVED_IN_OUTPUT, type(self).__name__)
        present = {parameter for group in self.param_groups for parameter in group["params"]}
        for gone in self.state.keys() - present:  # a tool has put other parameters in their place
            if isinstance(gone, torch.Tensor):
                del self.state[gone]

        def encode(_: Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
            return saving.encode(packed, self._loop.point, self._family)

        with self.register_state_dict_post_hook(encode, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a saved state, whose options replace these. An error changes nothing.

        With `base="adam"`, the state may also be one of `torch.optim.Adam` or `AdamW`.
        """
        loaded: list[Any] = []

        def decode(_: Optimizer, given: dict[str, Any]) -> dict[str, Any]:
            loaded.extend(saving.decode(given, self.param_groups, self._family, self._settings))
            wanted, stored = (
                type(outputs._resolve(groups[0].get("output", "last")))
                for groups in (self.param_groups, loaded[0])
            )
            if wanted not in (outputs.Last, stored):
                self._loop.say_once(loops.OTHER_OUTPUT, type(self).__name__)
            # torch would copy the groups' objects, and cast or mangle the state's entries.
            return {"state": {}, "param_groups": [{"params": g["params"]} for g in loaded[0]]}

        def install(_: Optimizer) -> None:
            for group, saved in zip(self.param_groups, loaded[0], strict=True):
                editions.make_way(group, saved)
                group.update({**self._if_not_stored, **saved}, params=group["params"])
            self.state.update(loaded[1])
            self._loop.point, self._loop.has_extrapolated = None, False

        # As hooks, these run after the user's pre-hooks and before the user's post-hooks.
        with (
            self.register_load_state_dict_pre_hook(decode),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        states = defaultdict(dict, saving.encode_states(self.state, self._loop.point))
        own = {"state": states, "modules": self._loop.modules, "version": saving.VERSION}
        return super().__getstate__() | own | {"_memory": self._memory}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """torch's `load_state_dict` calls this too, with the state and the groups alone."""
        if "_run" in state:
            state = migrations.from_pickle(state, self._family, self._settings)
        if "version" in state:
            state = dict(state)
            saving.check_version(state.pop("version"))
            self._begin_loop(state.pop("modules"))
            for group in state["param_groups"]:
                group.update({**self._if_not_stored, **group})
        super().__setstate__(state)

    @torch.no_grad()
    def _adapted(self) -> list[dict[str, float]]:
        """For the monitor: what each group's base has made of its gradients so far."""
        z = self._loop.point
        return [group.base.report(group) for group in z.groups] if z else []

    # What a method may write

    def _check_group(self, group: Group) -> None:
        """Raise `ValueError` if the method cannot serve a new group with these options."""

    def _own_points(self, settings: Mapping[str, Any]) -> tuple[str, ...]:
        """`_points`, for a method whose settings decide which it needs."""
        return self._points

    def _new_memory(self) -> dict[str, Any]:
        """`_memory`, for a method whose groups decide what it starts with."""
        return dict(self._memory)

    # The machinery

    def _begin_loop(self, modules: list[torch.nn.Module]) -> None:
        self._loop, self._key = loops.Loop(modules), tracing.register(self)

    def _declared(self) -> Declared:
        return {**options.COMMON, **options.SETTINGS, **self._options, **self._settings}

    def _usual(self, settings: dict[str, Any]) -> dict[str, Any]:
        """What a group gets unless it chooses. A loaded state may have changed the edition."""
        first = self.param_groups[0] if self.param_groups else {}
        usual = self.defaults | settings
        if first.get("base") == "auto":
            usual["edition"] = editions.of_group(first, self.defaults)
        return usual

    def _read_settings(self, groups: list[dict[str, Any]]) -> dict[str, Any]:
        return options.agreed({**options.SETTINGS, **self._settings}, groups, self.defaults)

    def _progress(self) -> Progress:
        if torch.compiler.is_compiling():  # a step in the graph counts only once that has run
            _break_graph()
        z = self._loop.point
        if (found := find_progress(self.state)) is not None:
            return found
        # Turns of frozen groups count too, although no parameter has a state to hold the count.
        return z.progress if z is not None and not z.states else Progress(self._new_memory())

    def _not_capturable(self, groups: list[Group]) -> str | None:
        for group in groups:
            if reason := refusals.against_capture(self._refuses, group):
                return reason
        if not all(group.options["capturable"] for group in groups):
            return "the optimizer counts in Python. Build it with capturable=True"
        devices = {parameter.device for group in groups for parameter in group.parameters}
        return None if len(devices) == 1 else "the parameters are not on one device"

    def _new_group(self, index: int, entry: dict[str, Any]) -> Group:
        role = role_of(entry.get("adversary"), entry["params"])
        return self._group_class(index, entry, role, base_of(entry, role))

    @torch.no_grad()
    def _new_point(self, states: MutableMapping[Any, Any], *, is_scratch: bool = False) -> Point:
        settings = self._read_settings(self.param_groups)
        groups = []
        for index, entry in enumerate(self.param_groups):
            # A script may have made the group itself, or changed its base.
            base = {name: entry[name] for name in entry.keys() & {"base", "base_kwargs"}}
            if entry.get("base") == "auto":
                entry["edition"] = base["edition"] = editions.of_group(entry, self._usual(settings))
            usual = options.resolve(base, self._usual(settings), self._declared())
            entry.update(usual | entry | settings)
            groups.append(self._new_group(index, entry))
            refusals.check(type(self), self._refuses, groups[-1])
        own, progress = self._own_points(settings), self._progress()
        earlier = self._loop.point
        if is_scratch:
            progress, earlier = copy.deepcopy(progress), None
        lookahead, slots = settings["lookahead"], self._slots
        may_sum_steps = all(map(editions.pulls_own_steps, self.param_groups))
        if lookahead and self._takes_plain_steps and may_sum_steps:
            lookahead, slots = None, (*slots, DISPLACEMENT)
        layout = Layout(
            slots,
            tuple(name for name in own if name != ANCHOR),
            (*self._flags, OWED) if lookahead else self._flags,
            (ANCHOR,) if ANCHOR in own else (),
            averages.points(settings["output"], lookahead),
            lookahead,
            self._only_moves,
        )
        if not is_scratch:
            wrappers.check_groups(self._loop, groups, states, layout, type(self).__name__)
        z = Point(groups, states, settings, layout, progress, earlier, self._not_capturable(groups))
        for name, value in self._new_memory().items():
            z.memory.setdefault(name, value)
        return z
