"""What `diagnose` returns."""

import textwrap
from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class Diagnosis:
    """Estimates of the Jacobian J of F at one point, and a suggestion. `print` it for a report.

    J = S + A. The symmetric part S pulls or pushes as the gradient of one loss does, and the
    antisymmetric part A rotates. With L for `lipschitz`, the suggestion depends on what F is here:

    - If F is a gradient, or is monotone with little rotation, it is descent-ascent at 1/L.
    - If F is monotone and rotates more, it is extragradient at 0.7/L.
    - If F is not monotone, it is extragradient at 0.5/L. Without noise and constraints, a step of
      up to 0.9/L is preferred if it converges on the linear model, and only that one is `stable`.
    - If J = 0, it is adaptive extragradient, and the step size is a guess.

    With minibatches, the step size is 0.5/L, extragradient repeats its sample where it can, and a
    stable run converges only to near the solution. In the entropy geometry, the step is divided by
    the simplex's total. That is safe, but `game.lipschitz` may allow a much longer one.

    >>> import torch_vi as vi
    >>> print(vi.diagnose(vi.games.Affine([[1.0, 2.0], [-2.0, 1.0]])))
    Local estimates, at the present point
      Lipschitz constant  2.236
      rotation            80.0%
      potential           20.0%
      monotonicity        1
    Suggestion: extragradient with lr=0.313, for base="sgd"
      F is locally monotone and rotates, which a look ahead damps.
    """

    lipschitz: float
    """The local Lipschitz constant: the largest singular value of J. Elsewhere it may be larger."""
    rotation: float
    """‖A‖²/‖J‖² in the Frobenius norm: 1 for a bilinear game, and 0 for a gradient or if J = 0."""
    monotonicity: float
    """The least eigenvalue of S. It is negative if F is not monotone here."""
    direction: tuple[Tensor, ...] = field(repr=False)
    """Its eigenvector, of length 1: a tensor like each parameter, in the order of the groups."""
    converged: bool
    """Whether the estimates reached their accuracy within `max_products`."""
    method: str
    """The suggested method, a key of `vi.METHODS`."""
    lr: float
    """Its step size for `base="sgd"`. It says nothing about Adam's."""
    stable: bool
    """Whether the suggestion can be expected to converge, if F is elsewhere as it is here."""
    reason: str
    """Why this is suggested, in one sentence."""
    notes: tuple[str, ...]
    """What else limits these numbers, in sentences."""

    @property
    def potential(self) -> float:
        """‖S‖²/‖J‖², which is 1 − `rotation`."""
        return 1 - self.rotation

    def __str__(self) -> str:
        lines = [
            "Local estimates, at the present point" + ("" if self.converged else ": not converged"),
            f"  Lipschitz constant  {self.lipschitz:.4g}",
            f"  rotation            {self.rotation:.1%}",
            f"  potential           {self.potential:.1%}",
            f"  monotonicity        {self.monotonicity:.4g}",
            f'Suggestion: {self.method} with lr={self.lr:.3g}, for base="sgd"',
            _paragraph("  ", self.reason),
            *(_paragraph("Note: ", note) for note in self.notes),
        ]
        return "\n".join(lines)


def _paragraph(lead: str, text: str) -> str:
    return textwrap.fill(text, 80, initial_indent=lead, subsequent_indent="  ")
