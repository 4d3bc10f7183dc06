"""Kotsalis, Lan and Li. V is ½‖z − z*‖², and a stochastic bound is on the mean of 200 runs."""

import math
from functools import partial

import numpy as np
import pytest
import torch

import torch_vi as vi
from tests.optim.theorems.affine import Affine, iterations
from torch_vi import policies

SEEDS = range(3)
RUNS = 200

one_call = pytest.mark.catches("no_optimism")


@one_call
def test_theorem_2_3_strongly_monotone():
    for seed, on in zip(SEEDS, ("free", "box", "simplex"), strict=True):
        p = Affine(seed, on, mu=0.1)
        L, mu, first = p.lipschitz, p.mu, p.half_square_distance()
        opt = vi.OE(p.groups(), policy=policies.StronglyMonotone(L, mu))
        for k in iterations(opt, p, 300):
            assert p.half_square_distance() <= L / mu * (L / (L + mu)) ** (k - 1) * first


class NotMonotone(Affine):
    """A rotation whose speed varies, so that ⟨F(u), u − z*⟩ = 0 but F is not monotone."""

    def H(self, z):
        offset = z - self.solution
        # The factor lies in [0.6, 1], and its slope times ‖offset‖ is at most 0.4.
        waves = 0.8 + 0.2 * np.cos(2 * np.log(1e-30 + np.linalg.norm(offset, axis=-1)))
        return super().H(z) * waves[:, None]

    L = 1.4


@one_call
def test_theorem_2_5_generalized_monotone():
    for seed in SEEDS:
        p = NotMonotone(seed)
        first = p.half_square_distance()
        opt = vi.OE(p.groups(), policy=policies.GeneralizedMonotone(p.L), output=vi.outputs.Best())
        for k in iterations(opt, p, 200 if seed else 3000):
            assert p.residual() <= 4 * p.L * (2 + 3) * math.sqrt(3 * first / k)


@one_call
def test_theorem_2_6_monotone():
    for seed, on in zip(SEEDS, ("box", "simplex", "entropy"), strict=True):
        p = Affine(seed, on)
        opt = vi.OE(p.groups(), policy=policies.Monotone(p.lipschitz), output="average")
        for k in iterations(opt, p, 600):
            assert p.gap() <= 2 * p.lipschitz / k * p.reach


@one_call
def test_corollary_3_4_decreasing():
    for seed in SEEDS:
        p = Affine(seed, mu=0.05, noise=0.02, rows=RUNS)
        t0, first = 4 * p.lipschitz / p.mu, p.half_square_distance()
        opt = vi.OE(p.groups(), policy=policies.Decreasing(p.lipschitz, p.mu))
        for k in iterations(opt, p, 400):
            bound = 2 * (t0 + 1) * (t0 + 2) * first + 8 * (4 * k + 1) * (p.noise / p.mu) ** 2
            assert p.half_square_distance() <= bound / ((k + t0 + 1) * (k + t0))


@one_call
def test_corollary_3_5_constant():
    for seed, k in zip(SEEDS, (50, 300, 1000), strict=True):
        p = Affine(seed, mu=0.05, noise=0.005, rows=RUNS)
        first, spread = p.half_square_distance(), (p.noise / p.mu) ** 2
        policy = policies.Constant(
            p.lipschitz, p.mu, noise=p.noise, distance=p.first_distance, horizon=k
        )
        opt = vi.OE(p.groups(), policy=policy)
        for _ in range(k):
            opt.step(p)
        q_log_k = math.log(k * first / spread)
        bound = 2 * (1 + p.mu / (2 * p.lipschitz)) ** -k * first
        bound += (2 + 8 * q_log_k) * spread / k + 4 * q_log_k**2 * spread / k**2
        assert p.half_square_distance() <= bound


@one_call
def test_corollary_3_6_index_resetting():
    for seed in SEEDS:
        p = Affine(seed, mu=0.05, noise=0.02, rows=RUNS)
        t0, first = 4 * p.lipschitz / p.mu, p.half_square_distance()
        policy = policies.IndexResetting(
            p.lipschitz, p.mu, noise=p.noise, distance=p.first_distance
        )
        opt = vi.OE(p.groups(), policy=policy)
        for s in range(1, 5):
            by_noise = 2 ** (s + 6) * p.noise**2 / (p.mu**2 * first)
            for _ in range(math.ceil(max((8**0.5 - 1) * t0 + 4, by_noise))):
                opt.step(p)
            assert p.half_square_distance() <= first / 2**s


@one_call
def test_theorem_3_8_growing_batch():
    for seed, k in zip(SEEDS, (10, 40, 500), strict=True):
        # For the long run, a call with 1/(k + 1) of the variance stands in for k + 1 calls.
        is_long = k > 100
        p = NotMonotone(seed, noise=0.5 / (k + 1 if is_long else 1) ** 0.5, rows=RUNS)
        policy = policies.GrowingBatch(p.L, horizon=k)
        steps = {"lr": policy.steps(1, 1).step} if is_long else {"policy": policy}
        opt, first = vi.OE(p.groups(), **steps), p.half_square_distance()
        squares = [(p.H(p.z) ** 2).sum(-1).mean() for _ in iterations(opt, p, k)]
        bound = 20 * 0.25 / (k + 1) + 32 * 26 * (2 * p.L**2 * first + 0.25) / (k - 1)
        assert np.mean(squares[1:]) <= bound  # the mean over the random iterate


@pytest.mark.catches  # with steps of 1/√t, averaged descent-ascent has this rate too
def test_proposition_3_10_stochastic_monotone():
    for seed, k in zip(SEEDS, (5, 100, 4000), strict=True):
        p = Affine(seed, "simplex", noise=0.1, rows=RUNS)
        L, spread = p.lipschitz, (p.noise / p.lipschitz) ** 2
        output = vi.outputs.TailAverage(math.ceil(k / 2))
        opt = vi.OE(p.groups(), policy=policies.StochasticMonotone(L), output=output)
        for _ in range(k):
            opt.step(p)
        with opt.output():
            bound = 4.5 * math.log(5) * spread + 3.75 * 1 + 7 * spread / k
            assert p.gap() <= 2 * L / math.sqrt(k + 1) * bound


def block_runs(make, count, measure, policy, **options):
    """The problem, L̄, and the mean of `measure` over four orders of blocks, at each iteration."""
    values = []
    for order in range(4):
        p, generator = make(), torch.Generator().manual_seed(order)
        steepest = max(np.linalg.norm(rows, 2) for rows in np.split(p.A, len(p.blocks)))
        opt = vi.BlockOperatorExtrapolation(
            p.groups(), policy=policy(steepest), generator=generator, **options
        )
        values.append([measure(p) for _ in iterations(opt, p, count)])
    return p, steepest, np.mean(values, axis=0)


@one_call
def test_corollary_4_3_block_strongly_monotone():
    for seed, b, mu in [(0, 3, 0.05), (1, 2, 0.3)]:
        make = partial(Affine, seed, mu=mu, blocks=b)
        policy = partial(policies.BlockStronglyMonotone, monotonicity=mu)
        p, L, means = block_runs(make, 250, Affine.half_square_distance, policy)
        step, offset = 1 / (2 * L * b), p.start - p.solution
        rate = (1 + 2 * mu * (b - 1) / b * step) / (1 + 2 * mu * step)
        first = offset @ offset / 2 + (b - 1) / b * step * p.H(p.start) @ offset
        assert (means <= 2 * rate ** np.arange(1, 251) * first).all()


@pytest.mark.catches  # λ = 0 would stay below this bound for many thousands of iterations
def test_theorem_4_4_block_monotone():
    for seed, size, b, count in [(0, 2, 2, 500), (1, 6, 3, 100)]:
        make = partial(Affine, seed, "box", size=size, blocks=b)
        p, L, means = block_runs(make, count, Affine.gap, policies.BlockMonotone, output="average")
        offsets = p.start - np.array([[-1.0], [1.0]])  # the maximum is at a corner, entry by entry
        terms = 5 * (b + 1) * offsets**2 / 2 + (b - 1) / (4 * L * b) * p.H(p.start) * offsets
        assert (means <= 4 * L * b / (np.arange(count) + b) * terms.max(0).sum()).all()
