"""What a constraint and a penalty must provide."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from torch_vi._utils.storable import Storable
from torch_vi.constraints.geometry import EUCLIDEAN, Geometry


class Constraint(Storable, ABC):
    """A closed convex set, to which each tensor of a parameter group is kept separately.

    To add one, subclass this and write `project`. To use it with Adam too, either declare it
    `separable` or write `project_scaled`.

    >>> import torch
    >>> class Symmetric(Constraint):
    ...     def project(self, point):
    ...         return (point + point.mT) / 2
    >>> Symmetric().project(torch.tensor([[1.0, 2.0], [0.0, 1.0]])).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """

    separable: ClassVar[bool] = False
    """Whether the set bounds each entry by itself, so that no diagonal metric changes `project`."""

    @abstractmethod
    def project(self, point: Tensor) -> Tensor:
        """The point of the set that is nearest to `point`, which is left as it is."""

    def project_scaled(self, point: Tensor, metric: Tensor) -> Tensor:
        """The u of the set that minimizes Σ metric·(u − point)², for a positive `metric`.

        Adam divides each entry's step by its own number. Only a projection in that same metric
        leaves the solutions of the problem where they are.
        """
        if self.separable:
            return self.project(point)
        raise NotImplementedError(f"{type(self).__name__} has no projection in a diagonal metric")

    def check(self, parameter: Tensor) -> None:
        """Raise `ValueError` if this set cannot apply to `parameter`, as for a wrong shape."""

    @property
    def _geometry(self) -> Geometry:
        return EUCLIDEAN


class Penalty(Storable, ABC):
    """A convex function J that its player minimizes through its prox, not through its gradient.

    To add one, subclass this and write `prox`.
    """

    separable: ClassVar[bool] = False
    """Whether J is a sum over entries. Only then does it go with Adam, or with a box."""

    @abstractmethod
    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        """The u that minimizes step·J(u) + ½‖u − point‖². `point` is left as it is.

        Under Adam, a separable penalty gets one step for each entry.
        """
