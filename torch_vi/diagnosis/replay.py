"""A tape as a function of the parameters, which autograd can differentiate."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from torch_vi._utils import private
from torch_vi.diagnosis import normalization
from torch_vi.diagnosis.tape import Constant, Place, Step, Tape, Varying, leaves, mapped

_HALVES = (torch.float16, torch.bfloat16)


class Replay:
    """Runs the tape from `values` of its inputs. It uses up random numbers.

    With `differentiable`, it builds a graph and computes in float32 what was in half precision.
    What it cannot replay or differentiate is a `RuntimeError`.
    """

    def __init__(self, tape: Tape, values: Sequence[Tensor], *, differentiable: bool) -> None:
        if tape.obstacle:
            raise RuntimeError(tape.obstacle)
        self._backgrounds, self._differentiable = tape.backgrounds, differentiable
        self._contents: dict[StorageWeakRef, tuple[Place, Tensor]] = {}
        self._by_products: dict[StorageWeakRef, str] = {}
        with torch.set_grad_enabled(differentiable):
            self._write(tape.inputs, values)
            for step in tape.steps:
                self._run(step)

    def read(self, item: Any) -> Any:
        """The present value of something that the tape described."""
        if isinstance(item, Varying):
            place = item.place
            held, value = self._contents[place.storage]
            return value if held == place else _window(self._whole(place), place)
        if isinstance(item, Constant):
            is_widened = self._differentiable and item.value.dtype in _HALVES
            return item.value.float() if is_widened else item.value
        if isinstance(item, torch.Generator):
            return item.clone_state()
        is_half = isinstance(item, torch.dtype) and item in _HALVES
        return torch.float32 if self._differentiable and is_half else item

    def _run(self, step: Step) -> None:
        kernel, name = step.kernel, step.kernel.overloadpacket.__name__
        arguments = mapped(self.read, step.arguments)
        if self._differentiable:
            self._check_by_products(name, step)
            arguments = normalization.without_statistics(name, arguments)
        if step.random_state:
            step.random_state.restore()

        outs = [a.name for a in private.formal_arguments(kernel) if a.is_out]
        if outs:  # autograd refuses out=
            kept = {key: value for key, value in arguments.items() if key not in outs}
            results = leaves(kernel.overloadpacket(**kept))
        else:
            targets = {key: mapped(Tensor.clone, arguments[key]) for key in step.written}
            results = leaves([list(targets.values()), kernel(**arguments | targets)])
        results = [result for result in results if isinstance(result, Tensor)]

        if self._differentiable:
            results = normalization.with_statistics(name, arguments, results)
            if not step.written and results[0].requires_grad:
                for item, result in zip(step.results, results, strict=False):
                    if item and result.is_floating_point() and not result.requires_grad:
                        self._by_products[item.place.storage] = name
        self._write(step.results, results)

    def _check_by_products(self, name: str, step: Step) -> None:
        """What a kernel saves for its backward has no derivative, and would count as constant."""
        if not name.endswith("_backward"):
            for item in leaves(step.arguments):
                if isinstance(item, Varying) and item.place.storage in self._by_products:
                    maker = self._by_products[item.place.storage]
                    raise RuntimeError(f"torch cannot differentiate {maker} often enough")

    def _write(self, items: Sequence[Varying | None], values: Sequence[Tensor]) -> None:
        for item, value in zip(items, values, strict=False):
            if item is None:
                continue
            place = item.place
            if value.shape != place.shape:
                raise RuntimeError("a tensor's shape depends on the parameters' values")
            value = value.to(self.read(place.dtype))
            is_new = place.storage not in self._contents and place.storage not in self._backgrounds
            if not is_new and math.prod(place.shape) < place.capacity:
                place, value = _all_of(place), _inserted(value, self._whole(place).clone(), place)
            self._contents[place.storage] = place, value

    def _whole(self, place: Place) -> Tensor:
        """The storage in which `place` lies, as a vector."""
        if place.storage not in self._contents:
            background: Tensor = self.read(self._backgrounds[place.storage])
            return background
        held, value = self._contents[place.storage]
        if held.dtype != place.dtype:
            raise RuntimeError(f"the bits of a {held.dtype} tensor are read as {place.dtype}")
        is_whole = value.numel() == held.capacity and value.stride() == held.strides
        if is_whole and value.is_contiguous():
            return value.view(-1)
        return _inserted(value, value.new_zeros(held.capacity), held)


def _all_of(place: Place) -> Place:
    return place._replace(shape=(place.capacity,), strides=(1,), offset=0)


def _window(whole: Tensor, place: Place) -> Tensor:
    return whole.as_strided(place.shape, place.strides, whole.storage_offset() + place.offset)


def _inserted(value: Tensor, whole: Tensor, place: Place) -> Tensor:
    _window(whole, place).copy_(value)
    return whole
