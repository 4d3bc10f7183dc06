"""AutoMinMax's second edition as docs/auto.md describes it, in plain NumPy."""

import math

import numpy as np


def coarse(factor):
    return 2 ** (round(2 * math.log2(factor)) / 2)


def matrix_shape(shape):
    shape = shape[1:] if len(shape) == 5 and shape[0] == 1 else shape
    return (shape[0], math.prod(shape[1:])) if shape else (1, 1)


class Side:
    def __init__(self, size, rank, power):
        grid = np.arange(size) + 0.5
        self.U = np.cos(np.pi / size * np.outer(grid, grid[:rank])) * (2 / size) ** 0.5
        self.Y, self.along, self.total, self.power = 0 * self.U, np.zeros(rank), 0.0, power

    def whiten(self, G, k):
        if k < 20 or k % 10 == 0:
            keep, C = 0.98 ** (1 if k < 20 else 10), G @ G.T
            self.Y = keep * self.Y + (1 - keep) * C @ self.U
            self.along = keep * self.along + (1 - keep) * np.diag(self.U.T @ C @ self.U)
            self.total = keep * self.total + (1 - keep) * np.trace(C)
        if k in (1, 2, 3, 5, 10) or k % 20 == 0:
            new = np.linalg.qr(self.Y + 1e-6 * self.total * self.U)[0]
            turn = self.U.T @ new
            self.U, self.Y, self.along = new, self.Y @ turn, self.along @ turn**2
        rest = (self.total - self.along.sum()) / (len(G) - len(self.along))
        kept = np.clip(rest / self.along, 1e-6, 1) ** self.power
        return (np.eye(len(G)) - self.U @ np.diag(1 - kept) @ self.U.T) @ G


class Weight:
    def __init__(self, z, role):
        self.z, self.role, self.shape = z, role, matrix_shape(z.shape)
        self.m, self.v, self.w, self.slow = 0 * z, 0 * z, 0 * z, z
        self.first = self.size = np.sqrt(np.mean(z * z))
        self.sides = []
        for axis in np.argsort(self.shape, kind="stable") if role != "multipliers" else ():
            n, other = self.shape[axis], self.shape[1 - axis]
            power = 1 / 2 if n <= 128 else {"model": 0.4, "critic": 1 / 3}[role]
            if (rank := min(32 if n <= 128 else 16, n // 2, other)) > 1:
                self.sides.append((axis, Side(n, rank, power)))

    def direction(self, g, k):
        for axis, side in self.sides:
            rows = np.moveaxis(g.reshape(self.shape), axis, 0)
            g = np.moveaxis(side.whiten(rows, k), 0, axis).reshape(g.shape)
        b1, b2 = {"model": (0.5, 0.95), "critic": (0, 0.9), "multipliers": (0, 0.999)}[self.role]
        damping = 0.0
        if self.role == "multipliers" and k > 1:
            self.w = b2 * self.w + (1 - b2) * (g - self.m) ** 2
            damping = np.clip((g - self.m) / (np.sqrt(self.w / (1 - b2 ** (k - 1))) + 1e-12), -1, 1)
        self.m, self.v = b1 * self.m + (1 - b1) * g, b2 * self.v + (1 - b2) * g * g
        return self.m / (1 - b1**k) / (np.sqrt(self.v / (1 - b2**k)) + 1e-12) + damping

    def step(self, g, k, pace):
        inputs, now = self.shape[1], np.sqrt(np.mean(self.z**2))
        usual, width = (2 / inputs) ** 0.5, (inputs / 128) ** 0.5
        if k % 10 == 0:
            self.size = min(now, 1.1 * max(1, self.size))
        ratio = max(1, (min(self.first, 1) if inputs > 1 else self.first) / usual)
        if inputs > 1 and self.first:
            ratio *= np.clip(3 * max(self.first, self.size) / usual, 1 / 16, 1)
        scale = coarse(ratio**0.5 * max(1, self.size / max(1, self.first)))
        u = self.direction(g, k)
        if self.role == "model":
            u = u * scale * min(1, 1 / width)
        elif self.role == "critic":
            decay = 0.7 * min(1, width) / max(1, self.first / usual) ** 2 if inputs > 1 else 0
            u = (u + decay * self.z) * scale * min(0.35, 1 / width) * coarse(pace)
        else:
            u = u * np.clip(now, 1, 100)
        self.z = self.z - 0.015 / 0.6 * min(1, k / 10) / (1 + (k - 1) * 0.015**2 / 0.006) ** 0.5 * u
        if k % 5 == 0:
            self.z = self.slow = self.slow + 0.6 * (self.z - self.slow)


def last_iterate(start, all_gradients, role):
    weights, pace = [Weight(z, role) for z in start], 1.0
    peak = largest = 0.0
    for k, gradients in enumerate(all_gradients, 1):
        if k % 10 == 0:
            peak, largest = max(0.97 * peak, min(largest, 10 * peak or np.inf)), 0.0
        if k % 10 == 0 and k >= 40:
            pairs = zip(gradients, weights, strict=True)
            cosines = [np.sum(g * w.m) / np.linalg.norm(g) / np.linalg.norm(w.m) for g, w in pairs]
            cosine = np.average(cosines, weights=[g.size for g in gradients])
            pace = np.clip(pace * np.exp(2 * (cosine - 0.04)), 1, 4)
        norm = math.hypot(*map(np.linalg.norm, gradients))
        largest = max(largest, norm)
        excess = max(1, norm / (10 * peak)) if peak and role != "multipliers" else 1
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.step(gradient / excess, k, pace)
    return [weight.z for weight in weights]
