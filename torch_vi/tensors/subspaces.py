"""The linear algebra of a preconditioner that knows a few directions of each side of a matrix.

For the side of G's rows, it keeps some orthonormal rows U, the mean square λ of G along each, and
the mean of ‖G‖², which gives the mean square μ along all other directions. Then

    G ← G − Uᵀ·diag(1 − (μ/λ)ᵖ)·U·G    where λ > μ

takes two thin products, and p = 1/2 would make the side white. U follows the gradients by subspace
iteration: a running sketch Y of U·G·Gᵀ is orthonormalized now and then. A *block* is a stack of
matrices of one shape, which one operation serves.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_vi.tensors.precision import at_least_single

_FLOOR = 1e-6  # of λ. Below it, μ is mostly rounding
_TINY = 1e-30


def start(rank: int, size: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, Y, and the *spectrum*, which is the mean of ‖G‖² followed by λ.

    U is a part of the cosine basis, which reaches all rows and costs no random number.
    """
    steps = torch.arange(size, dtype=at_least_single(like), device=like.device) + 0.5
    subspace = (math.pi / size * steps[:rank, None] * steps).cos() * math.sqrt(2 / size)
    return subspace, torch.zeros_like(subspace), subspace.new_zeros(1 + rank)


@dataclass
class Side:
    """One side of one block.

    Attributes:
        axis: 0 for the rows, and 1 for the columns.
        spared: the matrices of the block that are observed, but not shrunk.
        agree_: gives a tensor the value that all processes are to have.
    """

    subspaces: Tensor
    sketches: Tensor
    spectra: Tensor
    _: KW_ONLY
    block: int
    axis: int
    power: float
    spared: list[int]
    agree_: Callable[[Tensor], None]

    def __post_init__(self) -> None:
        self.count, self.rank, self.size = self.subspaces.shape
        self._shrinks = torch.empty_like(self.subspaces)  # W, for which the result is G − WᵀW·G
        self._transposed = self._shrinks.mT

    def shrink_(self, matrices: Tensor) -> None:
        if self.axis == 0:
            matrices.baddbmm_(self._transposed, self._shrinks.bmm(matrices), alpha=-1)
        else:
            matrices.baddbmm_(matrices.bmm(self._transposed), self._shrinks, alpha=-1)

    def observe(self, matrices: Tensor, share: float, norms: Tensor) -> Tensor:
        """Advance the sketch, and write the roots of this G's spectrum into `norms`. Return U·G."""
        vector_norm(matrices, dim=(1, 2), out=norms[:, 0])
        along = self.subspaces.bmm(self._rows(matrices))
        vector_norm(along, dim=2, out=norms[:, 1 : 1 + self.rank])
        self.sketches.baddbmm_(along, self._rows(matrices).mT, beta=1 - share, alpha=share)
        return along

    def refresh(self, matrices: Tensor, along: Tensor) -> None:
        """Renew U, and carry Y and λ over to it."""
        shift = self.spectra[:, :1, None] + _TINY  # it keeps a direction where Y offers none
        new = _orthonormal(self.sketches.addcmul(shift, self.subspaces, value=1e-6).mT).mT
        turn = new.bmm(self.subspaces.mT)
        self.sketches.copy_(turn.bmm(self.sketches))
        self.spectra[:, 1:, None] = turn.square_().bmm(self.spectra[:, 1:, None])
        # Adam would blow up what leaked into a row with no gradient, such as an unused token's. So
        # U leaves such rows out, unless all are such.
        is_used = along[:, :1].bmm(self._rows(matrices).mT) != 0
        torch.mul(new, is_used == is_used.any(2, keepdim=True), out=self.subspaces)
        for tensor in (self.subspaces, self.sketches, self.spectra):
            self.agree_(tensor)

    def weigh(self, weights: Tensor) -> None:
        torch.mul(self.subspaces, weights[:, : self.rank, None], out=self._shrinks)
        for row in self.spared:
            self._shrinks[row].zero_()

    def _rows(self, matrices: Tensor) -> Tensor:
        return matrices.mT if self.axis else matrices


class Sides:
    """One side of each of several blocks. Their spectra become rows of one padded table."""

    def __init__(self, sides: list[Side]) -> None:
        self._sides, self._counts = sides, [side.count for side in sides]
        rows, width = sum(self._counts), 1 + max(side.rank for side in sides)
        self._spectra, self._norms = (sides[0].spectra.new_zeros(rows, width) for _ in range(2))
        self._others, self._powers = self._spectra.new_empty(2, rows, 1)
        for side, spectra, others, powers in self._split(self._spectra, self._others, self._powers):
            side.spectra = spectra[:, : 1 + side.rank].copy_(side.spectra)
            others.fill_(side.size - side.rank)
            powers.fill_(side.power)
        self._weigh()

    def shrink_(self, blocks: list[Tensor]) -> None:
        for side in self._sides:
            side.shrink_(blocks[side.block])

    def observe(self, blocks: list[Tensor], share: float, *, refresh: bool) -> None:
        """Count the blocks into the statistics, with this weight."""
        rows = self._split(self._norms)
        products = [side.observe(blocks[side.block], share, norms) for side, norms in rows]
        self._spectra.lerp_(self._norms.square_(), share)
        if refresh:
            for side, along in zip(self._sides, products, strict=True):
                side.refresh(blocks[side.block], along)
        self._weigh()

    def _weigh(self) -> None:
        total, along = self._spectra[:, :1], self._spectra[:, 1:]
        rest = (total - along.sum(1, keepdim=True)) / self._others
        kept = ((rest + _TINY) / (along + _TINY)).clamp_(_FLOOR, 1).pow_(self._powers)
        for side, weights in self._split((1 - kept).sqrt_()):
            side.weigh(weights)

    def _split(self, *tables: Tensor) -> list[tuple[Any, ...]]:
        """Each side, with its rows of each table."""
        return [*zip(self._sides, *(table.split(self._counts) for table in tables), strict=True)]


def _orthonormal(columns: Tensor) -> Tensor:
    """Not every release of torch has a QR decomposition on MPS, so there the CPU takes it."""
    found: Tensor = torch.linalg.qr(columns.cpu() if columns.is_mps else columns)[0]
    return found.to(columns.device)
