"""Lengths of points and of values of F, in each group's own geometry. All wait for the device."""

import math
from collections.abc import Callable

from torch_vi.constraints.geometry import Geometry
from torch_vi.constraints.prox import joint_residual
from torch_vi.optim._core.point import Point
from torch_vi.tensors import Scalar, Vector, each, precision


def norm(z: Point, difference: Vector, weight: Scalar = 1.0) -> float:
    """√Σ weight·‖·‖² over the groups."""
    return _joint(z, lambda geometry: geometry.norm, weight, difference)


def dual_norm(z: Point, field: Vector, weight: Scalar = 1.0) -> float:
    return _joint(z, lambda geometry: geometry.dual_norm, weight, field)


def distance(z: Point, first: Vector, second: Vector, weight: Scalar = 1.0) -> float:
    """Between two points. A parameter that one of them lacks has not moved."""
    return _joint(z, lambda geometry: geometry.distance, weight, first.on(second), second)


def dual_distance(z: Point, first: Vector, second: Vector, weight: Scalar = 1.0) -> float:
    """Between two values of F. What one of them lacks counts as zero."""
    shared = _joint(z, lambda geometry: geometry.dual_distance, weight, first.on(second), second)
    return math.hypot(shared, dual_norm(z, first.unshared(second), weight))


def dot(z: Point, first: Vector, second: Vector) -> float:
    return sum(
        precision.dot(group.whole(i, a[i]), group.whole(i, b[i]))
        for group, a, b in zip(z.groups, first.parts, second.parts, strict=True)
        for i in a
        if i in b
    )


def residual(z: Point, field: Vector) -> float:
    """‖z − prox(z − F)‖ at the present point."""
    return joint_residual(
        (group.prox, group.whole(i, group.tensors[i]), group.whole(i, value) * group.sign)
        for group, part in zip(z.groups, field.parts, strict=True)
        for i, value in part.items()
    )


def _joint(
    z: Point, pick: Callable[[Geometry], Callable[..., float]], weight: Scalar, *vectors: Vector
) -> float:
    """√Σ weight·measure², over the parameters that the first vector has."""
    terms = []
    for group, w in zip(z.groups, each(weight), strict=False):
        measure = pick(group.prox.geometry)
        parts = [vector.parts[group.index] for vector in vectors]
        for i in parts[0]:
            terms.append(measure(*(group.whole(i, part[i]) for part in parts)) * w**0.5)
    return math.hypot(*terms)
