"""On min_x max_y xy, descent-ascent spirals outward, while the other methods converge.

python examples/games/bilinear_spiral.py [PICTURE.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import torch_vi as vi

CALLS = 240
OPTIMIZERS = {
    "descent-ascent": lambda groups: vi.GradientDescentAscent(groups, lr=0.3),
    "extragradient": lambda groups: vi.ExtraGradient(groups, lr=0.3),
    "operator extrapolation": lambda groups: vi.OE(groups, lr=0.3),
    "accelerated mirror-prox": lambda groups: vi.AMP(groups, lipschitz=1 / (2 * 0.3)),
}


def path_of(name: str) -> np.ndarray:
    """Rows of (operator calls, x, y)."""
    game = vi.games.Bilinear([[1.0]], x0=[1.0], y0=[0.0])
    opt = OPTIMIZERS[name](game.param_groups())
    path = [(0, game.x.item(), game.y.item())]
    while opt.operator_calls < CALLS:
        opt.step(game)
        path.append((opt.operator_calls, game.x.item(), game.y.item()))
    return np.array(path)


def main(picture: str = "bilinear_spiral.png") -> None:
    figure, (plane, progress) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for name, colour in zip(OPTIMIZERS, ("C3", "C0", "C1", "C2"), strict=True):
        calls, x, y = path_of(name).T
        plane.plot(x, y, colour, linewidth=1.2)
        progress.semilogy(calls, np.hypot(x, y), colour, label=name)
        print(f"{name:24} ends at distance {np.hypot(x, y)[-1]:.1e}")
    plane.plot(1, 0, "ko")
    plane.annotate("start", (1, 0), xytext=(6, -12), textcoords="offset points")
    plane.set(xlim=(-2.2, 2.2), ylim=(-2.2, 2.2), aspect="equal", xlabel="x", ylabel="y")
    progress.set(xlabel="operator calls", ylabel="distance to the solution")
    progress.legend(loc="lower left")
    figure.suptitle(r"$\min_x\ \max_y\ xy$,  with step size 0.3")
    figure.savefig(picture, dpi=110)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:])
