"""A move of the parameters: the one place that chooses how a base's arithmetic is run.

There are three ways, which give the same step to rounding. With `compile=True`, one pass of the
compiled kernel does it all. Otherwise the base runs torch's kernels on a whole batch, or tile by
tile where it takes several passes over tensors that are larger than the CPU's cache.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_vi.optim._core.group import Group
from torch_vi.optim._core.state import ANSWER
from torch_vi.optim.bases import MOMENTUM, PLAIN
from torch_vi.optim.bases.plain import Batch, Plain
from torch_vi.tensors import Number, Part, Scalar, Vector, is_nonzero, of_group
from torch_vi.tensors.memory import is_dense
from torch_vi.tensors.sweep import Numbers, Table, are_apart
from torch_vi.tensors.tiles import tiles

if TYPE_CHECKING:
    from torch_vi.optim._core.point import Point


def move(
    z: "Point",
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
    batches: list[Batch] = []
    for group in z.groups:
        if part := field.parts[group.index]:
            batches += _batches(group, part, None if is_direction else group.base, z)
    swept = None
    if z.kernel and not is_direction:
        anchor = z.anchor if remember or from_anchor else None
        vectors = {"keep" if remember else "origin": anchor, "previous": previous}
        batches, swept = _sweep(z, batches, vectors, step, optimism)
    owes_decay = z.owes_decay and not is_direction
    if owes_decay and previous is None:
        _add_decay(batches)
    if remember:
        z.remember(done=swept)
    elif from_anchor:
        z.go_back(done=swept)

    clamped = set()
    for batch in batches:
        group = batch.group
        base, size = PLAIN if is_direction else group.base, of_group(step, group.index)
        if not group.prox.is_euclidean:
            images = group.prox.geometry.lift(dict(zip(batch.positions, batch.points, strict=True)))
            batch.points = [*images.values()]
        if group.options["weight_decay"] and (decay := group.decay(decoupled=True)):
            torch._foreach_mul_(batch.points, 1 - size * decay)
        if previous is not None:
            kept = [*map(previous.parts[group.index].__getitem__, batch.positions)]
            weight = of_group(optimism, group.index)
            clamps = project and group.prox.only_clamps and group.is_uniform and not z.kernel
            for points in _extrapolate(base, batch, size, kept, weight, owes_decay):
                if clamps:  # while the tile is in the cache
                    group.prox.apply_(points, 0.0, None)
                    clamped.add(group)
        elif base is MOMENTUM:
            for points, values, *slots in tiles(batch.points, batch.field, *batch.slots):
                base.descend_(Batch(group, [], batch.count, False, points, values, slots), size)
        else:
            base.descend_(batch, size)
        if not group.prox.is_euclidean:
            group.prox.geometry.lower_(group.tensors, images)

    for group in z.groups:
        if project and group.has_prox and group.prox.is_euclidean and group not in clamped:
            group.project_(field.parts[group.index], of_group(step, group.index))


def direction(z: "Point", field: Vector, *, out: Vector | None = None) -> Vector:
    """What each group's base makes of `field`: in `out`, or else in tensors only to be read."""
    parts = []
    for group, part in zip(z.groups, field.parts, strict=True):
        batches = _batches(group, part, group.base, z) if part else []
        if z.owes_decay:
            _add_decay(batches)
        if out is not None:
            part = {i: out.parts[group.index][i] for i in part}
        elif group.base.transforms:
            part = {i: torch.zeros_like(group.tensors[i]) for i in part}
        else:
            batches = []
        for batch in batches:
            group.base.direction_(batch, [*map(part.__getitem__, batch.positions)])
        parts.append(part)
    return Vector(parts)


def _batches(group: Group, field: Part, base: Plain | None, z: "Point") -> list[Batch]:
    """Count this value of F, unless there is no base. Usually one batch has all parameters."""
    positions, values = [*field], [*field.values()]
    points = [*map(group.tensors.__getitem__, positions)]
    if base is None:
        return [Batch(group, positions, 0, False, points, values, [])]
    counts: list[Any] = []  # with None for one that is on the device
    slots, on_device = [], {}
    for position in positions:
        state = group.states[position]
        if z.counters and isinstance(state["step"], Tensor):
            on_device[position], count = state["step"], None
        else:
            state["step"] = count = int(state["step"]) + 1
        counts.append(count)
    if on_device:
        torch._foreach_add_([*on_device.values()], 1)
    for name in group.slots:
        slots.append([*map(group.vectors[name].__getitem__, positions)])
    if not (slots or z.kernel):
        return [Batch(group, positions, 0, False, points, values, slots)]
    is_uniform = group.is_uniform and counts.count(count) == len(counts)
    if is_uniform and [*map(Tensor.stride, points)] == [*map(Tensor.stride, values)]:
        return [
            Batch(group, positions, count or [*on_device.values()], True, points, values, slots)
        ]

    kinds: dict[tuple[Any, bool, torch.dtype, torch.device], list[int]] = {}
    for row, (count, point, value) in enumerate(zip(counts, points, values, strict=True)):
        is_fusable = point.is_contiguous() and value.is_contiguous()
        is_fusable = is_fusable or (point.stride() == value.stride() and is_dense(point))
        kinds.setdefault((count, is_fusable, point.dtype, point.device), []).append(row)
    batches = []
    for (count, is_fusable, _, _), rows in kinds.items():
        points_, values_, *slots_ = ([c[row] for row in rows] for c in (points, values, *slots))
        at = [positions[row] for row in rows]
        batches.append(
            Batch(
                group, at, count or [on_device[i] for i in at], is_fusable, points_, values_, slots_
            )
        )
    return batches


def _add_decay(batches: list[Batch]) -> None:
    for batch in batches:
        if batch.group.options["weight_decay"]:
            field = dict(zip(batch.positions, batch.field, strict=True))
            batch.field = [*batch.group.with_weight_decay(field).values()]


def _sweep(
    z: "Point",
    batches: list[Batch],
    vectors: dict[str, Vector | None],
    step: Scalar,
    optimism: Scalar,
) -> tuple[list[Batch], Vector]:
    """Move what the compiled kernel can. Return the other batches, and the moved parameters."""
    rest, swept = [], z.params.only(())
    if z.kernel is None or not are_apart(z.parameters):
        return batches, swept
    for batch in batches:
        group = batch.group
        size, weight = of_group(step, group.index), of_group(optimism, group.index)
        columns = dict(zip(group.slots, batch.slots, strict=True), point=batch.points)
        for role, vector in vectors.items():
            if vector is not None:
                columns[role] = [*map(vector.parts[group.index].__getitem__, batch.positions)]
        if share := 0.0 if group.has_prox else z.answer_share:
            columns[ANSWER] = [*map(group.vectors[ANSWER].__getitem__, batch.positions)]
        numbers = group.base.kernel_numbers(batch) if group.prox.is_euclidean else None
        is_safe = "previous" not in columns or (size and weight)  # 0·inf must not reach the point
        if (
            numbers is not None
            and is_safe
            and (table := Table.of(columns | {"field": batch.field}))
        ):
            shrink = 1 - size * group.decay(decoupled=True)
            decay = group.sign * group.decay(decoupled=False) if z.owes_decay else 0.0
            z.kernel(table, Numbers(group.sign * size, shrink, weight, decay, share, *numbers))
            swept.parts[group.index].update(zip(batch.positions, batch.points, strict=True))
            if share:
                z.answered.parts[group.index].update(swept.parts[group.index])
        else:
            rest.append(batch)
    return rest, swept


def _extrapolate(
    base: Plain, batch: Batch, step: Number, previous: list[Tensor], optimism: float, decays: bool
) -> Iterator[list[Tensor]]:
    """The old direction is used up before the new one takes its place, so one vector serves.

    It yields the points of each tile that is done.
    """
    group = batch.group
    shift_, step = group.prox.geometry.shift_, group.sign * step
    decay = (
        group.sign * group.decay(decoupled=False)
        if decays and group.options["weight_decay"]
        else 0.0
    )
    direction_ = None if isinstance(batch.count, list) else base.entrywise(batch)
    pieces = tiles(batch.points, previous, batch.field, *batch.slots) if direction_ else []
    if len(pieces) <= 1:
        if decay:
            _add_decay([batch])
        pieces, decay = [(batch.points, previous, batch.field, *batch.slots)], 0.0
    if base.reads_points:
        batch = replace(batch, points=[*torch._foreach_mul(batch.points, 1)])
    for points, kept, field, *slots in pieces:
        if decay:
            field = [*torch._foreach_add(field, points, alpha=decay)]
        if is_nonzero(step) and optimism:
            shift_(points, kept, step * optimism)
        if direction_:
            direction_(kept, field, slots)
        else:
            base.direction_(batch, kept)
        if is_nonzero(step):
            shift_(points, kept, -step * (1 + optimism))
        yield points
