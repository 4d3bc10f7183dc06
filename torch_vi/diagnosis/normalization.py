"""Derivatives for the statistics that normalization kernels save for their backward.

torch treats them as constants wherever it uses them outside the backward kernel. That is so in a
gradient penalty through batch or layer norm, whose Jacobian would be wrong without any error.
"""

from typing import Any

import torch
from torch import Tensor

from torch_vi._utils import private

_BATCH_NORMS = ("native_batch_norm", "cudnn_batch_norm", "miopen_batch_norm")
_BACKWARDS = tuple(f"{name}_backward" for name in (*_BATCH_NORMS, "native_layer_norm"))
_STATISTICS = ("save_mean", "save_invstd", "save_var", "mean", "rstd")


def with_statistics(kernel: str, arguments: dict[str, Any], results: list[Tensor]) -> list[Tensor]:
    """The kernel's results, with its statistics computed anew where autograd sees it."""
    if kernel == private.WEIGHT_NORM:
        norms = torch.norm_except_dim(arguments["v"], 2, arguments.get("dim", 0))
        return [results[0], norms.reshape(results[1].shape)]
    if kernel in _BATCH_NORMS and arguments["training"]:
        axes = [axis for axis in range(arguments["input"].ndim) if axis != 1]
    elif kernel == "native_layer_norm":
        axes = list(range(-len(arguments["normalized_shape"]), 0))
    else:
        return results
    variance, mean = torch.var_mean(arguments["input"], axes, correction=0)
    scale = (variance + arguments["eps" if "eps" in arguments else "epsilon"]).rsqrt()
    shape = results[1].shape
    return [results[0], mean.reshape(shape), scale.reshape(shape), *results[3:]]


def without_statistics(kernel: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """The derivative of a backward kernel allows for them already, and must not do so twice."""
    if kernel not in _BACKWARDS:
        return arguments
    return {
        name: value.detach() if name in _STATISTICS and value is not None else value
        for name, value in arguments.items()
    }
