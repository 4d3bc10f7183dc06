"""One optimizer for neural min-max problems that needs no tuning."""

from typing import Any

from torch_vi.optim._core.options import Params
from torch_vi.optim.descent_ascent import GradientDescentAscent
from torch_vi.optim.lookahead import Lookahead


class AutoMinMax(GradientDescentAscent):
    """Takes the place of each player's Adam, in a loop that stays as it is."""

    _family = "auto"

    def __init__(
        self, params: Params, lr: float | None = None, *, adversary: bool = False, **options: Any
    ) -> None:
        options = {"lookahead": Lookahead(), "adversary": adversary, **options}
        super().__init__(params, 4e-3 if lr is None else lr, base="auto", **options)
