"""Affine problems whose constants, solution and gap are known in closed form.

Each row of z is a run of its own, with noise of its own, so that one optimizer serves many seeds.
"""

import math

import numpy as np
import torch

import torch_vi as vi
from tests.optim.problem import onto_simplex, shrink

N = 6


class Affine:
    """F(z) = H(z) + ∇G(z): H(z) = (S + μI)z + b with a skew S of norm 1, and G = ½Σ d(z − c)².

    Args:
        on: "free", "box" ([-1, 1]), "simplex" or "entropy".
        smoothness: the largest d.
        noise: the root mean square error of a sample of H.
    """

    def __init__(
        self,
        seed,
        on="free",
        *,
        mu=0.0,
        smoothness=0.0,
        l1=0.0,
        noise=0.0,
        rows=1,
        blocks=1,
        size=N,
    ):
        rng = np.random.default_rng(seed)
        skew = np.linalg.qr(rng.normal(size=(size, size)))[0]
        turns = np.kron(np.diag([1.0, 0.8, 0.6][: size // 2]), [[0, 1], [-1, 0]])
        self.A = skew @ turns @ skew.T + mu * np.eye(size)
        self.on, self.mu, self.smoothness, self.l1, self.noise = on, mu, smoothness, l1, noise
        on_simplex = on in ("simplex", "entropy")
        self.d = smoothness * (np.ones(size) if on_simplex else np.logspace(-3, 0, size))
        self.solution = (
            rng.dirichlet(np.full(size, 9)) if on_simplex else rng.uniform(-0.3, 0.3, size)
        )
        self.b, self.c = -self.A @ self.solution, self.solution
        self.start = rng.dirichlet(np.full(size, 2)) if on_simplex else rng.uniform(-0.6, 0.6, size)
        self.lipschitz = abs(self.A).max() if on == "entropy" else np.linalg.norm(self.A, 2)
        start = torch.tensor(self.start).repeat(rows, 1)
        self.blocks = [part.clone().requires_grad_() for part in start.chunk(blocks, dim=1)]
        self.size, self._rng = size, rng

    def groups(self):
        constraint = {
            "free": None,
            "box": vi.Box(-1, 1),
            "simplex": vi.Simplex(),
            "entropy": vi.Simplex(geometry="entropy"),
        }[self.on]
        penalty = vi.L1(self.l1) if self.l1 else None
        return [{"params": [p], "constraint": constraint, "penalty": penalty} for p in self.blocks]

    @property
    def z(self):
        return np.concatenate([block.detach().numpy() for block in self.blocks], axis=1)

    def H(self, z):
        return z @ self.A.T + self.b

    def __call__(self):
        z = self.z
        self.leave(self.H(z) + self.noise / self.size**0.5 * self._rng.normal(size=z.shape))

    def smooth(self):
        self.leave(self.d * (self.z - self.c))
        return float(self.G(self.z).sum())

    def G(self, z):
        return (self.d * (z - self.c) ** 2).sum(-1) / 2

    def leave(self, value):
        for block, part in zip(self.blocks, np.split(value, len(self.blocks), 1), strict=True):
            block.grad = torch.tensor(part)

    # Measures, each as a mean over the rows

    def half_square_distance(self):
        return ((self.z - self.solution) ** 2).sum(-1).mean() / 2

    def residual(self):
        return np.linalg.norm(self.H(self.z), axis=-1).mean()

    def gap(self, perturbation=0.0):
        """sup over u of G(z) − G(u) + J(z) − J(u) + ⟨H(u) − v, z − u⟩, for μ = 0."""
        z = self.z
        slope = z @ self.A - self.b + perturbation  # of that expression's linear part in u
        u = self._maximizer(slope)
        penalty = self.l1 * (abs(z).sum(-1) - abs(u).sum(-1))
        coupling = ((self.H(u) - perturbation) * (z - u)).sum(-1)
        return (self.G(z) - self.G(u) + penalty + coupling).mean()

    def _maximizer(self, slope):
        if self.on in ("simplex", "entropy"):
            if not self.smoothness:
                return np.eye(self.size)[slope.argmax(-1)]
            return np.array([onto_simplex(row) for row in self.c + slope / self.d])
        if not self.smoothness:
            return np.sign(shrink(slope, self.l1))
        best = shrink(self.c + slope / self.d, self.l1 / self.d)
        return best.clip(-1, 1) if self.on == "box" else best

    @property
    def reach(self):
        """The largest Bregman distance from the start."""
        if self.on == "entropy":
            return -math.log(self.start.min())
        if self.on == "simplex":
            return ((np.eye(self.size) - self.start) ** 2).sum(-1).max() / 2
        return ((1 + abs(self.start)) ** 2).sum() / 2

    @property
    def first_distance(self):
        return np.linalg.norm(self.start - self.solution)


def iterations(opt, problem, count, **extra):
    """Yield k = 1, 2, … with the parameters holding the output of k iterations."""
    for k in range(1, count + 1):
        opt.step(problem, **extra)
        with opt.output():
            yield k
