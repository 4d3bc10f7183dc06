"""Operations on whole lists of tensors, and the kernels that run them."""

from torch_vi.tensors.precision import at_least_single, widest
from torch_vi.tensors.vector import Part, PerGroup, Scalar, Vector, each, largest, of_group

__all__ = [
    "Part",
    "PerGroup",
    "Scalar",
    "Vector",
    "at_least_single",
    "each",
    "largest",
    "of_group",
    "widest",
]
