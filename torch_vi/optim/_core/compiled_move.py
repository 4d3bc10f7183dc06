"""A group's move in one pass over memory, with `compile=True`. It is the same but for rounding."""

from collections.abc import Mapping

from torch_vi.optim._core.move import Move
from torch_vi.tensors import Part, Scalar, Vector, of_group
from torch_vi.tensors.sweep import Kernel, Numbers, Table


def take(
    kernel: Kernel,
    moves: list[Move],
    step: Scalar,
    optimism: Scalar,
    share: float,
    vectors: Mapping[str, Vector | None],
) -> list[Move]:
    """Take each move as a whole, or not at all. Return those that the kernel declines.

    `Numbers` explains the arguments. The vectors are "origin", "keep", "previous" and "answer".
    """
    declined, given = [], {role: vector for role, vector in vectors.items() if vector is not None}
    for move in moves:
        index = move.group.index
        parts = {role: vector.parts[index] for role, vector in given.items()}
        calls = _calls(move, of_group(step, index), of_group(optimism, index), share, parts)
        for table, numbers in calls:
            kernel(table, numbers)
        if not calls:
            declined.append(move)
    return declined


def _calls(
    move: Move, step: float, optimism: float, share: float, vectors: Mapping[str, Part]
) -> list[tuple[Table, Numbers]]:
    """One for each bundle, or none if there is a bundle that the kernel cannot take."""
    group = move.group
    if not group.prox.is_euclidean:
        return []
    if "previous" in vectors and not (step and optimism):  # 0·inf must not reach the point
        return []
    shrink = 1 - step * group.decay(decoupled=True)
    calls = []
    for bundle in move.bundles:
        columns = dict(zip(group.slots, bundle.slots, strict=True))
        columns.update(point=bundle.points, field=bundle.field)
        for role, part in vectors.items():
            columns[role] = [*map(part.__getitem__, bundle.positions)]
        of_base = move.base.kernel_numbers(bundle)
        if of_base is None or (table := Table.of(columns)) is None:
            return []
        numbers = Numbers(group.sign * step, shrink, optimism, move.decay, share, *of_base)
        calls.append((table, numbers))
    return calls
