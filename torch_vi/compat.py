"""The optimizers of Gidel's code and of Cooper, for runs that have to repeat theirs to rounding."""

from typing import Any

from torch_vi.optim import ExtraSGD, extragradient

__all__ = ["ExtraAdam", "ExtraSGD"]


class ExtraAdam(extragradient.ExtraAdam):
    """`vi.ExtraAdam`, but `eps` is added to √v before the bias correction, not after it.

    That makes eps 32 times as large in the first step, and so damps the smallest gradients.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **{"early_eps": True, **options})
