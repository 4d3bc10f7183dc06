"""`diagnose`: linearize F, measure, and advise."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch

from torch_vi._utils import checks
from torch_vi.diagnosis.advice import advise, entropy_total
from torch_vi.diagnosis.inputs import check_all_took_part, variables_of
from torch_vi.diagnosis.jacobian import Jacobian
from torch_vi.diagnosis.report import Diagnosis
from torch_vi.diagnosis.spectrum import Spectrum, measure


def diagnose(
    closure: Callable[[], Any],
    params: torch.optim.Optimizer | Iterable[Any] | None = None,
    /,
    *,
    tol: float = 1e-3,
    max_products: int = 1000,
) -> Diagnosis:
    """Estimate what kind of field F is at the present point, and suggest a method and step size.

    The estimates describe the Jacobian J of F. F includes `maximize` and `weight_decay`, but no
    `penalty`, and parameters without a gradient are held fixed. On a `Simplex`, only the moves that
    keep the sum count. Other sets are ignored, which can only raise `lipschitz` and lower
    `monotonicity`. Lengths are Euclidean in every geometry.

    With up to 64 weights, the numbers are exact but for rounding. With more, Lanczos's method
    approaches `lipschitz` from below and `monotonicity` from above, so the sign of a `monotonicity`
    within the accuracy is uncertain. `rotation` then has a standard error of at most 0.025. This
    needs memory for about 50 copies of the parameters, and for the graph of a second derivative.

    The closure runs a few times on one sample. Its tensor operations are recorded, checked against
    the closure at another point, and differentiated in at least float32. So J belongs to whatever
    ends up in `.grad`, even through `detach()`, `no_grad`, clipping or a gradient penalty.

    - If F has kinks, as with ReLU, J describes the present smooth piece. It misses jumps between
      pieces, and the effect of the weights on a discrete random draw.
    - If F goes through NumPy, `item()`, sparse gradients or an operation without a derivative, J
      comes from finite differences. That allows 500 weights, and two step lengths must agree to 1%.
    - `Traffic`, and sharded or complex parameters, are refused.

    Parameters, gradients, modules' buffers and the global random state stay as they were. Python
    variables that the closure sets do not. The effect on the data depends on its source:

    - A `MinibatchOracle` keeps its place on a list, a tensor, or a `DataLoader` with one of torch's
      samplers and no persistent workers.
    - On any other loader, the oracle draws its next batch early and keeps it for its next call. If
      that draw uses global random numbers, the later ones differ.
    - The closure's own iterator loses two batches. The record cannot be checked then, so whatever
      is computed outside torch counts as constant.

    Args:
        closure: a game, or the closure that `opt.step` takes.
        params: the optimizer, or a list of optimizers, parameters or groups. A game has its own.
        tol: the accuracy sought for `lipschitz` and `monotonicity`, relative to `lipschitz`.
        max_products: the budget of products with the Jacobian or its transpose, at least 50.

    Raises:
        OperatorError: if F or its Jacobian is NaN or infinite.
        RuntimeError: if neither autograd nor finite differences give a Jacobian to be trusted.

    >>> import torch_vi as vi
    >>> x, y = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    >>> groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    >>> found = diagnose(lambda: (2 * x * y).backward(), groups)
    >>> found.lipschitz, found.rotation, found.method, found.lr
    (2.0, 1.0, 'extragradient', 0.35)
    """
    tol = checks.fraction("tol", tol)
    max_products = checks.count("max_products", max_products, minimum=50)
    variables = variables_of(closure, params)
    with torch.inference_mode(False), torch.enable_grad():
        jacobian = Jacobian(closure, variables)
        space = jacobian.space
        check_all_took_part(params, space.variables)
        with torch.autocast(space.device.type, enabled=False):
            spectrum = measure(jacobian, tol=tol, max_products=max_products)
            is_sampled = jacobian.closure.is_sampled or not jacobian.repeats
            advice = advise(
                spectrum, space.variables, is_sampled=is_sampled, repeats=jacobian.repeats
            )
        moves = dict(zip(space.variables, space.point(spectrum.direction), strict=True))
        direction = [moves[v] if v in moves else torch.zeros_like(v.tensor) for v in variables]
    is_rounding = abs(spectrum.monotonicity) <= spectrum.noise
    return Diagnosis(
        lipschitz=spectrum.lipschitz,
        rotation=min(spectrum.rotation, 1.0),
        monotonicity=0.0 if is_rounding else spectrum.monotonicity,
        direction=tuple(direction),
        converged=not spectrum.unsettled,
        method=advice.method,
        lr=advice.lr,
        stable=advice.stable and not spectrum.unsettled,
        reason=advice.reason,
        notes=tuple(_notes(jacobian, spectrum, len(variables))),
    )


def _notes(jacobian: Jacobian, spectrum: Spectrum, count: int) -> Iterator[str]:
    closure, space = jacobian.closure, jacobian.space
    if spectrum.unsettled:
        names = " and ".join(spectrum.unsettled)
        yield f"The products ran out before {names} had settled. Raise max_products."
    if not jacobian.repeats:
        yield (
            f"The closure does not repeat itself, so its {closure.calls} calls may have used up "
            "batches. The numbers are those of the first, and what it computes outside torch "
            "counts as constant. vi.MinibatchOracle has neither limit."
        )
    elif closure.is_sampled:
        yield "F is sampled, and these are the numbers of one sample."
    if closure.preview.has_drawn_ahead:
        yield (
            "The loader cannot be read on the side, so its next batch was drawn early. The oracle "
            "keeps it for its next call."
        )
    if not jacobian.is_exact:
        yield (
            "Autograd cannot differentiate F, so the Jacobian comes from finite differences, with "
            f"a relative error of about {jacobian.accuracy:.0e}."
        )
    if space.dimension < space.size:
        yield "On a simplex, only directions that keep the sum are measured."
    if any(map(entropy_total, space.variables)):
        yield "The numbers are Euclidean. In the entropy geometry lr is safe, but may be short."
    if idle := count - len(space.variables):
        yield f"Of the {count} parameters, {idle} got no gradient and are held fixed."
