"""A record of every kernel by which one call of a closure turns the parameters into F.

Differentiating `.grad` a second time does not give the Jacobian of F. Autograd forgets that the
discriminator's gradient depends on `fake.detach()`, and knows nothing of an F that was computed
under `no_grad`. Below autograd there are no such cuts, so the record is made there. It follows
memory and not tensors, which makes views, `.data` and `detach` all the same thing.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from torch_vi._utils import private
from torch_vi._utils.sampling import RandomState


class Place(NamedTuple):
    """Where a tensor lies in memory. `capacity` is the number of entries of the whole storage."""

    storage: StorageWeakRef
    capacity: int
    dtype: torch.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int


@dataclass(frozen=True)
class Varying:
    """A tensor that depends on the parameters."""

    place: Place

    @classmethod
    def of(cls, tensor: Tensor) -> Self:
        storage = tensor.untyped_storage()
        capacity = storage.nbytes() // tensor.element_size()
        layout = tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset())
        return cls(Place(StorageWeakRef(storage), capacity, tensor.dtype, *layout))


@dataclass
class Constant:
    """A tensor that does not. It is copied only if the closure writes into it."""

    value: Tensor


@dataclass(frozen=True)
class Step:
    """One kernel, with its arguments by name. `written` names those that it changes."""

    kernel: Any
    arguments: dict[str, Any]
    written: list[str]
    results: list[Varying | None]
    random_state: RandomState | None


class Tape(private.dispatch_mode()):  # type: ignore[misc]
    """Records while it is entered.

    Attributes:
        inputs: the parameters.
        backgrounds: what a storage held before a part of it came to depend on them.
        obstacle: why the record cannot be replayed, if that is known.
    """

    def __init__(self, parameters: Sequence[Tensor], devices: Iterable[torch.device]) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.backgrounds: dict[StorageWeakRef, Constant] = {}
        self.obstacle: str | None = None
        self._devices = devices
        self._varying: set[StorageWeakRef | None] = set()
        self._overwritten: set[StorageWeakRef | None] = set()
        self._readers: defaultdict[StorageWeakRef | None, list[Constant]] = defaultdict(list)
        self.inputs = [self._taint(parameter) for parameter in parameters]

    def describe(self, value: Any) -> Any:
        """What stands for `value` in the record."""
        if isinstance(value, torch.Generator):
            return value.clone_state()
        if not isinstance(value, Tensor):
            return value
        storage = _storage(value)
        if storage in self._varying:
            return Varying.of(value)
        if storage in self._overwritten:  # a buffer will be put back before the replay
            return Constant(value.detach().clone())
        self._readers[storage].append(constant := Constant(value.detach()))
        return constant

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        takes_only_the_shape = name.endswith("_like") or name.startswith("new_")
        if takes_only_the_shape or func.is_view or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)

        formal = private.formal_arguments(func)
        arguments = {a.name: value for a, value in zip(formal, args, strict=False)} | kwargs
        written = [a.name for a in formal if a.alias_info and a.alias_info.is_write]
        targets = _tensors([arguments.get(name) for name in written])
        # Batch norm updates its statistics without declaring it.
        statistics = _tensors([arguments.get("running_mean"), arguments.get("running_var")])
        for target in (*targets, *statistics):
            self._prepare_to_write(target)
        sources = {_storage(tensor) for tensor in _tensors(arguments)}
        if self._varying.isdisjoint(sources):
            return func(*args, **kwargs)

        if "c10d" in func.namespace:
            self.obstacle = "it communicates with other processes"
            return func(*args, **kwargs)
        described = mapped(self.describe, arguments)
        for target in targets:
            self._taint(target)
        is_random = torch.Tag.nondeterministic_seeded in func.tags
        random_state = RandomState(self._devices) if is_random else None
        result = func(*args, **kwargs)
        results = [self._note_result(target) for target in targets]
        results += [
            None if _storage(tensor) in sources - {None} else self._note_result(tensor)
            for tensor in _tensors(result)
        ]
        if any(results):
            self.steps.append(Step(func, described, written, results, random_state))
        return result

    def _prepare_to_write(self, tensor: Tensor) -> None:
        storage = _storage(tensor)
        self._overwritten.add(storage)
        for constant in self._readers.pop(storage, ()):
            constant.value = constant.value.clone()

    def _taint(self, tensor: Tensor) -> Varying | None:
        """From now on, a tensor that exists already depends on the parameters."""
        storage = _storage(tensor)
        if storage is not None and storage not in self._varying:
            whole = tensor.detach().as_strided((Varying.of(tensor).place.capacity,), (1,), 0)
            self.backgrounds[storage] = self.describe(whole)
        return self._note_result(tensor)

    def _note_result(self, tensor: Tensor) -> Varying | None:
        if (storage := _storage(tensor)) is None or tensor.is_complex():
            self.obstacle = "a sparse, nested or complex tensor depends on the parameters"
            return None
        self._varying.add(storage)
        return Varying.of(tensor)


def _storage(tensor: Tensor) -> StorageWeakRef | None:
    is_plain = tensor.layout is torch.strided and not tensor.is_nested
    return StorageWeakRef(tensor.untyped_storage()) if is_plain else None


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(tree) if isinstance(leaf, Tensor)]


# torch's pytree functions would take longer than the kernels of a small model.


def leaves(tree: Any) -> list[Any]:
    """The items in a kernel's arguments or results."""
    if not isinstance(tree, dict | list | tuple):
        return [tree]
    return [
        leaf
        for part in (tree.values() if isinstance(tree, dict) else tree)
        for leaf in leaves(part)
    ]


def mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, dict):
        return {name: mapped(function, part) for name, part in tree.items()}
    if isinstance(tree, list | tuple):
        return [mapped(function, part) for part in tree]
    return function(tree)
