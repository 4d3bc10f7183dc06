"""Extragradient with variance reduction, for an F that is a mean over a finite data set."""

from typing import Unpack

import torch

from torch_vi._utils import checks, draws
from torch_vi.optim import refusals, search
from torch_vi.optim.iterate import Iterate
from torch_vi.optim.method import ANCHOR, Method
from torch_vi.optim.operator import Operator
from torch_vi.optim.options import Modules, Options, Params
from torch_vi.tensors import Vector


class VarianceReducedExtraGradient(Method):
    """Correct each minibatch by the exact F at a snapshot w, which is renewed now and then.

        z̄  = (1 − p)z + pw
        u  = P_z̄(γF(w))
        z⁺ = P_z̄(γ[F(w) + F_ξ(u) − F_ξ(w)])
        w ← z⁺ with probability p

    The noise vanishes near the solution, so a constant step size reaches it. The exact F is a pass
    over the loader of a `MinibatchOracle`, or else comes from `step(closure, full=fn)`.

    If F is monotone, F_ξ is L-Lipschitz in the mean square and γ < √p/L, the iterates converge
    almost surely, and `output="average"`, the mean of the u, has an expected gap of O(1/k). Two
    calls on one sample per iteration, and a full pass after each new snapshot. Three stored
    vectors, and one more during a step.

    Args:
        probability: p. About 2/(batches per epoch) balances the two kinds of call.
        generator: seeds the draws. By default they follow `torch.manual_seed`.
        modules: whose buffers the second call must not advance again.

    See `Method` for the other arguments.

    >>> import torch_vi as vi
    >>> mean = torch.zeros((), requires_grad=True)
    >>> oracle = vi.MinibatchOracle(torch.arange(8.0), lambda x: (x - mean).square().backward())
    >>> opt = VarianceReducedExtraGradient([mean], lr=0.2, probability=0.25)
    >>> for _ in range(200):
    ...     opt.step(oracle)
    >>> round(mean.item(), 4)
    3.5

    Alacaoglu and Malitsky (2022), *Stochastic variance reduction for variational inequality
    methods*, Algorithm 1.
    """

    _family = "variance-reduced-extragradient"
    _slots = (ANCHOR, "snapshot_field")
    _points = ("snapshot",)
    _needs_closure = "it has to repeat a sample, and to evaluate F on all the data"
    _refuses = refusals.MAY_REST
    _takes_full = True

    def __init__(
        self,
        params: Params,
        lr: float | None = None,
        *,
        probability: float = 0.1,
        generator: torch.Generator | None = None,
        modules: Modules = (),
        **options: Unpack[Options],
    ) -> None:
        memory = {
            "probability": checks.fraction("probability", probability, "(]"),
            "seed": draws.seed_from(generator),
            "evaluated": None,
        }
        super().__init__(params, {"lr": lr, **options}, modules=modules, memory=memory)

    def _iterate(self, z: Iterate, operator: Operator) -> None:
        memory, snapshot = self._run.memory, z["snapshot"]
        anchor = self._depart(z)
        z.point.copy_(snapshot)
        exact = self._field_at_snapshot(z, operator)
        operator.hold_sample()
        correction = exact - operator()

        z.move_from_blend(anchor, snapshot, memory["probability"], exact, z.lr)
        estimate = correction.accumulate_(operator()).like(z.point)
        self._record(z, z.point, z.lr)
        z.move_from_blend(anchor, snapshot, memory["probability"], estimate, z.lr)
        if draws.uniform(memory["seed"], "snapshot", self.iteration) < memory["probability"]:
            snapshot.copy_(z.point)
            memory["evaluated"] = None
        self._finish(z)

    def _field_at_snapshot(self, z: Iterate, operator: Operator) -> Vector:
        """F(w), which is kept for as long as w and the set of trained parameters stay the same."""
        memory, stored = self._run.memory, z["snapshot_field"]
        trained = [[p.requires_grad for p in group["params"]] for group in self.param_groups]
        if not self._run.age or memory["evaluated"] is None or memory["trained"] != trained:
            field = operator.exact()
            if not self.iteration and not operator.knows_all_data:
                _check_exact(z, field, operator.exact())
            stored.copy_(field)
            memory.update(evaluated=[list(part) for part in field.parts], trained=trained)
        rows = zip(stored.parts, memory["evaluated"], strict=True)
        return Vector([{i: part[i] for i in positions} for part, positions in rows])


def _check_exact(z: Iterate, first: Vector, second: Vector) -> None:
    if search.differ(z, first, second):
        raise ValueError(
            "the closure is random, so it cannot give the exact F at the snapshot. Pass a "
            "vi.MinibatchOracle itself as the closure, or add full=, a closure over all the data"
        )
