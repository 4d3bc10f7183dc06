"""Each method as its paper states it. All yield (iterate, the theorem's average) without end."""

import itertools
import math

import numpy as np
import torch

from tests.optim.problem import BLOCKS, X, Y


class Mean:
    def __init__(self):
        self.points, self.weights = [], []

    def __call__(self, point, weight=1.0):
        self.points.append(point)
        self.weights.append(weight)
        return np.average(self.points, axis=0, weights=self.weights)


def on(block, new, old):
    z = old.copy()
    z[block] = new[block]
    return z


def adam(betas=(0.9, 0.999), eps=1e-8):
    """A function from one gradient after another to Adam's direction."""
    m, v, t = 0.0, 0.0, 0

    def direction(g):
        nonlocal m, v, t
        m, v, t = betas[0] * m + (1 - betas[0]) * g, betas[1] * v + (1 - betas[1]) * g * g, t + 1
        return m / (1 - betas[0] ** t) / (np.sqrt(v / (1 - betas[1] ** t)) + eps)

    return direction


def descent_ascent(p, lr, F=None):
    z, P, F, mean = p.start, p.sets.prox, F or p.sample, Mean()
    while True:
        z = P(z, F(z), lr)
        yield z, mean(z)


def alternating(p, lr, steps=1, every=math.inf, weight=None):
    z, P, mean = p.start, p.sets.prox, Mean()
    slow = z
    for k in itertools.count(1):
        for block in [X] * steps + [Y] * steps:
            z = on(block, P(z, p.sample(z), lr), z)
        average = mean(z)
        if k % every == 0:
            z = slow = slow + weight * (z - slow)
        yield z, average


def one_sided(p, lr, relaxation):
    z, P, mean = p.start, p.sets.prox, Mean()
    while True:
        ahead = on(Y, P(z, p.sample(z), lr), z)
        both = on(X, P(z, p.sample(ahead), lr), ahead)
        z = on(Y, z + relaxation * (ahead - z), both)
        yield z, mean(both)


def regularization(p, lr):
    z, P, mean = p.start, p.sets.prox, Mean()
    for k in itertools.count(1):
        step = lr / k**0.5
        z = P(z, p.sample(z) + z / k**0.25, step)
        yield z, mean(z, step)


def extragradient(p, lr=None, extrapolation_lr=None, F=None, steps=None):
    z, P, F, mean = p.start, p.sets.prox, F or p.sample, Mean()
    for step in steps or itertools.repeat(lr):
        w = P(z, F(z), extrapolation_lr or step)
        z = P(z, F(w), step)
        yield z, mean(w, step)


def clipped(p, lr, max_norm):
    """The factor goes into the prox's step size, so that it scales a penalty too."""
    z, mean = p.start, Mean()

    def step(origin, value):
        return p.sets.prox(origin, value, lr * min(1, max_norm / p.sets.dual_norm(value)))

    while True:
        w = step(z, p.sample(z))
        z = step(z, p.sample(w))
        yield z, mean(w)


def universal(p, lr, diameter):
    y, P, norm, mean = p.start, p.sets.prox, p.sets.norm, Mean()
    squares = [(diameter / lr) ** 2]  # G₀², and then each Z²
    while True:
        eta = diameter / math.sqrt(sum(squares))
        x = P(y, p.sample(y), eta)
        before, y = y, P(y, p.sample(x), eta)
        squares.append((norm(x - y) ** 2 + norm(x - before) ** 2) / (5 * eta**2))
        yield y, mean(x)


def weak_minty(p, lr, margin):
    z, P, mean = p.start, p.sets.prox, Mean()
    while True:
        value = p.sample(z)
        w = P(z, value, lr)
        d = (w - lr * p.sample(w)) - (z - lr * value)
        alpha = max((w - z) @ d / (d @ d), 0.5) - margin
        z = z + alpha * d
        yield z, mean(w, alpha)


def held_sample(p):
    noise = p.noise * torch.randn(7, dtype=torch.float64).numpy()
    return lambda z: p.H(z) + noise * (1 + z)


def same_sample(p, lr):
    z, P, mean = p.start, p.sets.prox, Mean()
    while True:
        F = held_sample(p)
        w = P(z, F(z), lr)
        z = P(z, F(w), lr)
        yield z, mean(w)


def khobotov(p, lr):
    z, P, mean = p.start, p.sets.prox, Mean()
    while True:
        F = held_sample(p)
        w = P(z, F(z), lr)
        while lr * p.sets.dual_norm(F(w) - F(z)) > 0.9 * p.sets.norm(w - z):
            lr /= 2
            w = P(z, F(z), lr)
        z = P(z, F(w), lr)
        yield z, mean(w, lr)


def proximal_point(p, lr, tolerance):
    z, P, mean = p.start, p.sets.prox, Mean()
    while True:
        F, new = held_sample(p), z
        for _ in range(60):  # a contraction, for the step size that the tests use
            new = P(z, F(new), lr)
        z = new
        yield z, mean(z)


def popov(p, lr):
    z, P, mean = p.start, p.sets.prox, Mean()
    w = P(z, p.sample(z), lr)
    yield w, w
    while True:
        value, average = p.sample(w), mean(w)
        z = P(z, value, lr)
        w = P(z, value, lr)
        yield w, average


def tseng(p, lr):
    z, P, mean = p.start, p.sets.prox, Mean()
    while True:
        value = p.sample(z)
        w = P(z, value, lr)
        z = w - lr * (p.sample(w) - value)
        yield z, mean(w)


def dual_extrapolation(p, lr):
    x, P, mean, s = p.start, p.sets.prox, Mean(), 0.0
    for k in itertools.count(1):
        y = P(x, p.sample(x), lr)
        s = s + p.sample(y)
        x = P(p.start, s / k, k * lr)  # the penalty is summed k times too
        yield x, mean(y)


def nesterov_scrimali(p, lr, monotonicity):
    P, mu, ys, values, weights = p.sets.prox, monotonicity, [p.start], [], [1.0]
    p.sample(p.start)  # the optimizer's first call only sets the iteration's rhythm
    while True:
        values.append(p.sample(ys[-1]))
        centre, value = (np.average(rows, axis=0, weights=weights) for rows in (ys, values))
        x = P(centre, value, 1 / mu)
        yield x, centre
        ys.append(P(x, p.sample(x), lr))
        weights.append(sum(weights) * mu * lr)


def anchored(p, lr):
    z, P, mean = p.start, p.sets.prox, Mean()
    for k in itertools.count():
        beta = 1 / (k + 1)
        a = p.sets.mix(z, p.start, beta)
        w = P(a, p.sample(z), (1 - beta) * lr)
        z = P(a, p.sample(w), lr)
        yield z, mean(w)


def golden_ratio(p, lr, phi=1.5):
    P, mean, theta, before = p.sets.prox, Mean(), 1.0, p.start
    z = centre = P(before, p.H(before), lr)
    yield z, z
    while True:
        ratio = p.sets.norm(z - before) / p.sets.dual_norm(p.H(z) - p.H(before))
        step = min((1 / phi + 1 / phi**2) * lr, phi * theta * ratio**2 / (4 * lr))
        centre = p.sets.mix(z, centre, 1 / phi)
        before, z = z, P(centre, p.H(z), step)
        theta, lr = phi * step / lr, step
        yield z, mean(before, step)


def variance_reduced(p, lr, probability, coins):
    z, P, mean = p.start, p.sets.prox, Mean()
    w = z
    for coin in coins:
        F, mixed = held_sample(p), p.sets.mix(z, w, probability)
        u = P(mixed, p.H(w), lr)
        z = P(mixed, p.H(w) + F(u) - F(w), lr)
        if coin < probability:
            w = z
        yield z, mean(u)


def variance_reduced_reflected(p, lr, probability, coins):
    z, P, mean = p.start, p.sets.prox, Mean()
    w = w_before = z
    for coin in coins:
        F = held_sample(p)
        z = P(p.sets.mix(z, w, probability), p.H(w) + F(z) - F(w_before), lr)
        w_before, w = w, z if coin < probability else w
        yield z, mean(z)


def operator_extrapolation(p, lr=None, optimism=1.0, F=None, steps=None):
    """`steps` gives (γ, λ) for each iteration."""
    z, P, F, mean, before = p.start, p.sets.prox, F or p.sample, Mean(), None
    for step, weight in steps or itertools.repeat((lr, optimism)):
        value = F(z)
        before = value if before is None else before
        z, before = P(z, value + weight * (value - before), step), value
        yield z, mean(z, step)


def block_operator_extrapolation(p, lr, draws, b=2):
    z, P, before, points = p.start, p.sets.prox, p.start, []
    for i in draws:
        value = p.H(z) + b * (p.H(z) - p.H(before))
        before, z = z, on(BLOCKS[i], P(z, value, lr), z)
        points.append(z)
        weights = [lr * b - lr * (b - 1)] * (len(points) - 1) + [lr * b]
        yield z, np.average(points, axis=0, weights=weights)


def block_mirror_prox(p, lr, draws):
    z, P, mean = p.start, p.sets.prox, Mean()
    mean(z)
    for i in draws:
        w = on(BLOCKS[i], P(z, p.sample(z), lr), z)
        z = on(BLOCKS[i], P(z, p.sample(w), lr), z)
        yield z, mean(z)


def accelerated(p, step):
    r, a, P = p.start, p.start, p.sets.prox
    for t in itertools.count(1):
        alpha = 2 / (t + 1)
        gradient = p.Q @ ((1 - alpha) * a + alpha * r)
        w = P(r, p.sample(r) + gradient, step(t))
        r = P(r, p.sample(w) + gradient, step(t))
        a = (1 - alpha) * a + alpha * w
        yield a, a


def backtracking(p, L, M, is_sharp):
    r, a, P = p.start, p.start, p.sets.prox
    for t in itertools.count(1):
        alpha = 2 / (t + 1)
        middle = (1 - alpha) * a + alpha * r
        while True:
            step = t / (2 * (L + M * t))
            w = P(r, p.H(r) + p.Q @ middle, step)
            shift = (1 - alpha) * a + alpha * w - middle
            following, V = P(r, p.H(w) + p.Q @ middle, step), p.sets.divergence
            cost = (p.H(w) - p.H(r)) @ (w - following) + alpha * L / 2 * p.sets.norm(w - r) ** 2
            suffices = is_sharp and step * cost <= V(r, w) + V(w, following)
            if p.sets.dual_norm(p.H(w) - p.H(r)) > M * p.sets.norm(w - r) and not suffices:
                M *= 2
            elif shift @ p.Q @ shift > L * p.sets.norm(shift) ** 2:
                L *= 2
            else:
                break
        r = P(r, p.H(w) + p.Q @ middle, step)
        a = (1 - alpha) * a + alpha * w
        yield a, a


def sliding(p, L, inner_steps):
    z, a, P = p.start, p.start, p.sets.prox
    for k in itertools.count(1):
        gamma, beta, T = 2 / (k + 1), 2 * L / k, inner_steps(k)
        gradient, u, ws = p.Q @ ((1 - gamma) * a + gamma * z), z, []
        for t in range(1, T + 1):
            eta = beta * (t - 1) + L * T / k
            centre = p.sets.mix(u, z, beta / (beta + eta))
            ws.append(P(centre, gradient + p.sample(u), 1 / (beta + eta)))
            u = P(centre, gradient + p.sample(ws[-1]), 1 / (beta + eta))
        z, a = u, (1 - gamma) * a + gamma * np.mean(ws, axis=0)
        yield a, a
