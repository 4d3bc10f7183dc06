"""The largest numbers that a config may hold. docs/training.md states them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

MOST = {
    "channels": 3,
    **dict.fromkeys(["threads", "model_options.depth"], 1_024),
    **dict.fromkeys(["image_size", "feature_size"], 4_096),
    **dict.fromkeys(["critic_steps", "optimizer.steps"], 10_000),
    **dict.fromkeys(["generator.steps", "discriminator.steps"], 10_000),
    **dict.fromkeys(["latent_dim", "width"], 65_536),
    **dict.fromkeys(["batch_size", "gap_steps"], 10**6),
    **dict.fromkeys(["generator.lr_factor", "discriminator.lr_factor"], 10**6),
    "samples": 10**7,
    "samples × latent_dim": 10**9,  # the noise for a measurement is drawn at once
    **dict.fromkeys(["clip", "gradient_penalty", "r1", "r2", "finite_difference"], 10**9),
    **dict.fromkeys(["lecam", "reconstruction"], 10**9),
    **dict.fromkeys(["calls", "cpu_seconds", "augment_ramp", "penalty_every"], 10**12),
    **dict.fromkeys(["log_every", "evaluate_every", "checkpoint_every"], 10**12),
}
_MOST_WHOLE, _MOST_REAL = 10**18, 1e30  # for any other number: what int64 and float32 hold


def check(values: Mapping[str, Any], stored: Mapping[str, Any] | None = None) -> None:
    """A run may keep a number that it has `stored`, since earlier releases had no limits."""
    kept = [*_numbers("", _with_products(stored or {}))]
    for name, number in _numbers("", _with_products(values)):
        most = MOST.get(name, _MOST_WHOLE if isinstance(number, int) else _MOST_REAL)
        # Infinity means no bound, as for a box. An option that cannot take it says so.
        if most < abs(number) < math.inf and (name, number) not in kept:
            raise ValueError(
                f"{name} is {_shown(number)}, but its limit is {_shown(most)}. Make it smaller"
            )


def _with_products(values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        **values,
        "samples × latent_dim": values.get("samples", 0) * values.get("latent_dim", 0),
    }


def _numbers(name: str, value: Any) -> Iterator[tuple[str, float]]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _numbers(f"{name}.{key}" if name else key, item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _numbers(name, item)
    elif isinstance(value, int | float):
        yield name, value


def _shown(number: float) -> str:
    return f"{number:,}" if abs(number) < 10**15 else f"{number:g}"
