"""A whole move of many tensors in one pass over memory: the kernel behind `compile=True`.

The kernel works on bare addresses. So nothing about a tensor is remembered from call to call, and
none reaches the kernel but through `Table.of`, which checks it.
"""

import ctypes
import warnings
from array import array
from collections.abc import Mapping, Sequence
from itertools import chain
from operator import add, attrgetter, le
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from torch_vi.tensors import compiler
from torch_vi.tensors.memory import ORDINARY
from torch_vi.tensors.packing import is_dense

Columns: TypeAlias = Mapping[str, Sequence[Tensor]]
"""For each role that a move needs, one tensor for each parameter."""

# In the order of `Role` in the source.
_ROLES = (
    "point",
    "field",
    "origin",
    "keep",
    "previous",
    "answer",
    "exp_avg",
    "exp_avg_sq",
    "max_exp_avg_sq",
)
_SOURCE = Path(__file__).with_suffix(".cpp")
_DTYPES = ({torch.float32}, {torch.float64})


class Numbers(NamedTuple):
    """point ← shrink·origin − step·[u + optimism·(u − previous)], with keep ← origin, previous ← u.

    The origin is the point unless it is given. u is F = field + decay·point, or with Adam's
    moments, which advance first by sign·F, mean_scale·m/(root_scale·√v + eps). The answer then
    moves by this share of the way to the point.
    """

    step: float
    shrink: float
    optimism: float
    decay: float
    share: float
    beta1: float = 0.0
    beta2: float = 0.0
    eps: float = 0.0
    mean_scale: float = 1.0
    root_scale: float = 1.0
    sign: float = 1.0


class Table(NamedTuple):
    """The tensors of one call, by address. It is good until other code runs."""

    columns: Columns
    addresses: "array[int]"
    sizes: "array[int]"

    @classmethod
    def of(cls, columns: Columns) -> Self | None:
        """If the kernel can take them: one dtype on the CPU, dense, and all in the same order."""
        tensors = [*chain(*columns.values())]
        if not (
            ORDINARY.issuperset(map(type, tensors))
            and all(map(_is_cpu, tensors))
            and set(map(_dtype, tensors)) in _DTYPES
            and not any(map(Tensor.is_neg, chain(columns["point"], columns["field"])))
            and (
                all(map(Tensor.is_contiguous, tensors))
                or all(map(_are_alike, zip(*columns.values(), strict=True)))
            )
        ):
            return None
        addresses, sizes = [*map(Tensor.data_ptr, tensors)], [*map(Tensor.numel, tensors)]
        shared = sizes[: len(columns["point"])]
        has_memory = addresses.count(0) == sizes.count(0)  # offloading tools free a storage
        if not has_memory or sizes != shared * len(columns):
            return None
        return cls(columns, array("Q", addresses), array("q", shared))


class Kernel:
    def __init__(self, library: ctypes.CDLL) -> None:
        self._sweep = library.sweep
        self._sweep.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_int] * 3
        self._sweep.restype = None

    @classmethod
    def load(cls) -> Self | str:
        """The kernel, which is compiled once in each process, or else why there is none."""
        library = compiler.library(_SOURCE)
        return library if isinstance(library, str) else cls(library)

    def __call__(self, table: Table, numbers: Numbers) -> None:
        points, values = table.columns["point"], array("d", numbers)
        first, stride = _address(table.addresses), table.addresses.itemsize * len(points)
        starts = {role: first + index * stride for index, role in enumerate(table.columns)}
        roles = array("Q", [starts.get(role, 0) for role in _ROLES])
        self._sweep(
            _address(roles),
            _address(table.sizes),
            _address(values),
            len(points),
            points[0].dtype is torch.float64,
            torch.get_num_threads(),
        )
        increment_version(points)  # autograd has not seen the writes


def warn_if_unavailable(parameters: Sequence[Tensor]) -> None:
    """Compile now, so that the user hears of a failure where the optimizer is built."""
    without = "the steps are taken without compilation, and are the same but for rounding"
    if not any(parameter.is_cpu for parameter in parameters):
        warnings.warn(
            f"compile=True serves parameters on the CPU alone, so {without}", stacklevel=2
        )
    elif isinstance(failure := Kernel.load(), str):
        warnings.warn(
            f"compile=True needs a C++ compiler, but {failure}. So {without}. "
            "Install g++, name a compiler in the environment variable CXX, or leave compile out",
            stacklevel=2,
        )


def are_apart(tensors: Sequence[Tensor]) -> bool:
    """Whether no two share memory, which the kernel's threads would write at the same time."""
    starts = [*map(Tensor.data_ptr, tensors)]
    ends = sorted(map(add, starts, map(_nbytes, tensors)))
    return all(map(le, ends, sorted(starts)[1:]))


def _are_alike(tensors: Sequence[Tensor]) -> bool:
    is_one_order = len({*map(Tensor.stride, tensors)}) == 1 and is_dense(tensors[0])
    return is_one_order or all(map(Tensor.is_contiguous, tensors))


def _address(values: "array[Any]") -> int:
    return values.buffer_info()[0]


_is_cpu, _dtype, _nbytes = attrgetter("is_cpu"), attrgetter("dtype"), attrgetter("nbytes")
