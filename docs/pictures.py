"""Draws the pictures of the README, the tutorial and the concepts. Screenshots need `chromium`."""

import contextlib
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image
from sklearn.datasets import load_digits
from tensorboard.program import TensorBoard
from torch import nn
from torch.nn.functional import softplus

import torch_vi as vi

DOCS = Path(__file__).resolve().parent
BLUE, ORANGE, RED = "#1f6fb4", "#d9730d", "#c62f2f"


def panels(*titles: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    row = list(figure.subplots(1, len(titles)))
    for axes, title in zip(row, titles, strict=True):
        axes.set_title(title, fontsize=11)
        axes.set_aspect("equal")
    return figure, row


def arrow(axes: Axes, start: complex, end: complex, color: str, style: str = "-") -> None:
    line = {"arrowstyle": "-|>", "color": color, "ls": style, "lw": 1.6, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", (end.real, end.imag), (start.real, start.imag), arrowprops=line)


def label(axes: Axes, point: complex, text: str, color: str = "black", *, dot: bool = True) -> None:
    axes.plot(point.real, point.imag, "o" if dot else "", color=color, markersize=4)
    axes.annotate(text, (point.real, point.imag), (6, -2), textcoords="offset points", color=color)


def paths(tutorial: dict[str, Any]) -> Figure:
    figure, row = panels("Adam", "ExtraGradient", "AutoMinMax")
    for axes, name, color in zip(row, ("adam", "extra", "auto"), (RED, BLUE, BLUE), strict=True):
        path = np.asarray(tutorial[f"{name}_path"])
        reach = 1.1 * max(1.5, abs(path).max())
        axes.plot(*path.T, color=color, linewidth=0.9)
        axes.plot(0, 0, "k+")
        label(axes, 1 + 1j, "start" * (name != "adam"))
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel="generator x")
    row[0].set_ylabel("critic y")
    return figure


def look_ahead() -> Figure:
    """With z = x + iy, the direction of the tutorial's game is iz."""
    figure, (plain, extra) = panels("A plain step leads outward", "Extragradient leads inward")
    start, lr = 1 + 0j, 0.6
    trial = start + lr * 1j * start
    step = lr * 1j * trial
    for axes in (plain, extra):
        axes.add_patch(Circle((0, 0), 1, fill=False, color="0.7"))
        label(axes, 0j, "solution")
        label(axes, start, "start")
        axes.set(xlim=(-0.1, 1.9), ylim=(-0.1, 1.3))
        axes.axis("off")
    arrow(plain, start, trial, RED)
    arrow(extra, start, trial, "0.5", "--")
    arrow(extra, trial, trial + step, ORANGE, "--")
    arrow(extra, start, start + step, BLUE)
    label(extra, trial, "1. the trial point", "0.4")
    label(extra, trial + step, "2. the direction there", ORANGE, dot=False)
    label(extra, -0.08 + 0.36j, "3. the real step", BLUE, dot=False)
    return figure


def operators() -> Figure:
    """Each is F(z) = cz, with z = x + iy."""
    figure, row = panels("One loss: ½x² + ½y²", "A game: x·y", "A game: x·y − 0.1x² + 0.1y²")
    grid = np.linspace(-1.4, 1.4, 8) + 1j * np.linspace(-1.4, 1.4, 8)[:, None]
    kinds = ("strongly monotone", "monotone", "not monotone")
    for axes, factor, kind in zip(row, (1 + 0j, -1j, -0.2 - 1j), kinds, strict=True):
        direction, path = -factor * grid, np.exp(-factor * np.linspace(0, 6.2, 200))
        path *= 0.4 if factor.real < 0 else 0.8 + 0.8j
        axes.quiver(grid.real, grid.imag, direction.real, direction.imag, color="0.65", pivot="mid")
        axes.plot(path.real, path.imag, color=BLUE)
        axes.plot(0, 0, "k+")
        label(axes, path[0], "", BLUE)
        axes.set(xticks=[], yticks=[], xlabel=kind)
    return figure


def prox() -> Figure:
    figure, (before, solved) = panels("A step and its projection", "At a solution")
    for axes, start, end in ((before, 0.85 - 0.1j, 1.2 + 1.0j), (solved, 0.8 + 0.6j, 1.36 + 1.02j)):
        axes.add_patch(Circle((0, 0), 1, color=BLUE, alpha=0.12, linewidth=0))
        label(axes, -0.3 + 0j, "the set Z", BLUE, dot=False)
        arrow(axes, start, end, "black")
        label(axes, end, "z − F(z)", dot=False)
        axes.set(xlim=(-0.4, 2.3), ylim=(-0.3, 1.2))
        axes.axis("off")
    projected = (1.2 + 1.0j) / abs(1.2 + 1.0j)
    label(before, 0.85 - 0.1j, "z")
    arrow(before, 1.2 + 1.0j, projected, ORANGE)
    label(before, projected, "", ORANGE)
    label(before, -0.1 + 0.5j, "prox(z − F(z))", ORANGE, dot=False)
    label(solved, 0.8 + 0.6j, "z = prox(z − F(z))", ORANGE)
    return figure


def watched_gan(name: str, make: Callable[..., torch.optim.Optimizer]) -> None:
    torch.manual_seed(0)
    real = torch.tensor(load_digits().images, dtype=torch.float32)[:, None] / 8 - 1
    generator = nn.Sequential(
        *(nn.Linear(16, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()),
        *(nn.Linear(128, 64), nn.Tanh(), nn.Unflatten(1, (1, 8, 8))),
    )
    critic = nn.Sequential(nn.Flatten(), nn.Linear(64, 128), nn.LeakyReLU(0.2), nn.Linear(128, 1))
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)

    def sample(count: int) -> torch.Tensor:
        return generator(torch.randn(count, 16))

    with vi.Monitor(g_opt, f"gans/{name}", quality=vi.Quality(real), sample=sample):
        for _ in range(12_000):
            fake, batch = sample(64), real[torch.randint(len(real), (64,))]
            d_opt.zero_grad()
            (softplus(-critic(batch)) + softplus(critic(fake.detach()))).mean().backward()
            d_opt.step()
            g_opt.zero_grad()
            softplus(-critic(fake)).mean().backward()
            g_opt.step()


def quality_curves() -> None:
    watched_gan("Adam", lambda params, _: torch.optim.Adam(params, 2e-4, betas=(0.5, 0.999)))
    watched_gan("AutoMinMax", lambda params, critic: vi.AutoMinMax(params, adversary=critic))
    screenshot("quality_tensorboard.png", "gans", "distance|recall|samples", height=940)


def screenshot(path: str, folder: str = "runs", tags: str = "", height: int = 690) -> None:
    board = TensorBoard()
    board.configure(logdir=folder, host="127.0.0.1", port=0, load_fast="false")
    browser = ["chromium", "--headless", "--no-sandbox", f"--window-size=1400,{height}"]
    browser.append("--run-all-compositor-stages-before-draw")
    page = f"{board.launch()}?smoothing=0&forceSVG=true&tagFilter={tags}#timeseries"
    subprocess.run(
        [*browser, "--virtual-time-budget=60000", f"--screenshot={path}", page], check=True
    )
    Image.open(path).crop((0, 112, 1135, height)).save(path)  # without the menus and settings


def main() -> None:
    tutorial: dict[str, Any] = {}
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), tutorial)
        paths(tutorial).savefig("tutorial_paths.png")
        for draw in (look_ahead, operators, prox):
            draw().savefig(f"{draw.__name__}.png")
        screenshot("tutorial_tensorboard.png")
        quality_curves()
        for path in Path().glob("*.png"):  # a palette makes the files a third as large
            small = Image.open(path).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
            small.save(DOCS / "images" / path.name, optimize=True)


if __name__ == "__main__":
    main()
