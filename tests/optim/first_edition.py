"""SOAP and AutoMinMax's first edition in plain NumPy, with the whole Kronecker product as Q."""

import math

import numpy as np


def soap(shape, b1, b2, max_side=512, is_damped=False):
    """A function from one gradient after another to the direction."""
    sides, fan_in = [n for n in shape if n > 1] or [1], math.prod(shape[1:])
    if len(sides) > 2:
        sides[1:] = [fan_in] if fan_in <= 128 else [sides[1], fan_in // sides[1]]
    covariances = [np.zeros((n, n)) for n in sides]
    Q, (m, v, w), k = np.eye(math.prod(shape)), np.zeros((3, math.prod(shape))), 0

    def direction(gradient):
        nonlocal Q, m, v, w, k
        g, damping, k = Q.T @ gradient.ravel(), 0.0, k + 1
        if is_damped and k > 1:
            w = b2 * w + (1 - b2) * (g - m) ** 2
            damping = np.clip((g - m) / (np.sqrt(w / (1 - b2 ** (k - 1))) + 1e-12), -1, 1)
        m, v = b1 * m + (1 - b1) * g, b2 * v + (1 - b2) * g * g
        u = Q @ (m / (1 - b1**k) / (np.sqrt(v / (1 - b2**k)) + 1e-12) + damping)

        if k < 20 or k % 4 == 0:
            keep = b2 if k < 20 else b2**4
            for axis, n in enumerate(sides):
                rows = np.moveaxis(gradient.reshape(sides), axis, 0).reshape(n, -1)
                covariances[axis] = keep * covariances[axis] + (1 - keep) * rows @ rows.T
        if k in (1, 2, 4, 8, 16) or k % 40 == 0:
            new = np.eye(1)
            for n, C in zip(sides, covariances, strict=True):
                jitter = np.diag(np.linspace(1e-7, 2e-7, n))
                basis = np.linalg.eigh(C / C.trace() + jitter)[1] if n <= max_side else np.eye(n)
                new = np.kron(new, basis)
            turn, Q = new.T @ Q, new
            m, v, w = turn @ m, turn**2 @ v, turn**2 @ w
            v, w = np.maximum(v, 1e-8 * v.mean()), np.maximum(w, 1e-8 * w.mean())
        return u.reshape(shape)

    return direction


def last_iterate(z, gradients, role, max_side):
    """For one tensor."""
    lr, slow, fan_in = 0.015, z, math.prod(z.shape[1:])
    direction = soap(z.shape, 0.5 * (role == "model"), 0.97, max_side, role == "multipliers")
    for k, gradient in enumerate(gradients, 1):
        u = direction(gradient)
        if role == "critic" and z.ndim > 1:
            u = u + 0.7 * min(1, fan_in / 128) ** 0.5 * z
        if role == "multipliers":
            u = u * np.clip(np.sqrt(np.mean(z * z)), 1, 100)
        step = 2 * lr * min(1, k / 20) / (1 + (k - 1) * lr**2 / 0.006) ** 0.5
        z = z - step * (0.35 if role == "critic" else 1) * min(1, 128 / fan_in) ** 0.5 * u
        if k % 5 == 0:
            z = slow = (z + slow) / 2
    return z
