"""Generators and discriminators: the library's own, or a user's.

A model is a function of (shape, latent_dim, width, **model_options) that returns the two networks.
For a conditional GAN, a user's function also gets `classes`, and its networks also get labels.
"""

import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn
from torch.nn.utils.parametrizations import spectral_norm

from torch_vi._utils import checks
from torch_vi.gan.models.conditional import with_labels
from torch_vi.gan.models.convolutional import dcgan, photo, resize_conv, resnet
from torch_vi.gan.models.imported import blamed_on, import_function, is_import_path
from torch_vi.gan.models.perceptron import mlp, steep_mlp
from torch_vi.gan.models.trial import check_networks

MODELS: Mapping[str, Callable[..., tuple[nn.Module, nn.Module]]] = {
    "mlp": mlp,
    "steep-mlp": steep_mlp,
    "dcgan": dcgan,
    "resnet": resnet,
    "resize-conv": resize_conv,
    "photo": photo,
}


class Networks(NamedTuple):
    generator: nn.Module
    """From noise of shape (batch, latent_dim) to images in [-1, 1], or to points."""
    discriminator: nn.Module
    """From images or points to one score each."""


def check_model(name: str, value: Any) -> str:
    if isinstance(value, str) and (value in MODELS or is_import_path(value)):
        return value
    raise ValueError(
        f"{checks.unknown(name, value, MODELS)}, or a function of yours as module:function"
    )


def build(
    model: str,
    shape: Sequence[int],
    *,
    latent_dim: int,
    width: int,
    options: Mapping[str, Any],
    normalized: bool,
    classes: int = 0,
) -> Networks:
    """New networks for data of this shape. `normalized` puts spectral norm on the discriminator."""
    function = MODELS.get(model) or import_function(model)
    _check_options(model, function, options)

    def for_noise(size: int, **more: int) -> tuple[nn.Module, nn.Module]:
        return function(tuple(shape), size, width, **{**options, **more})

    if classes and model not in MODELS and not _takes(function, "classes"):
        raise ValueError(
            f"with conditional=true, {model} must take the argument classes, and its networks "
            "must take labels as a second argument"
        )
    with blamed_on(model):
        if not classes:
            pair = for_noise(latent_dim)
        elif model in MODELS:
            pair = with_labels(for_noise, latent_dim, classes)
        else:
            pair = for_noise(latent_dim, classes=classes)
    if not isinstance(pair, tuple | list) or [isinstance(n, nn.Module) for n in pair] != [True] * 2:
        raise TypeError(f"{model} must return two modules, the generator and the discriminator")
    networks = Networks(*pair)
    check_networks(model, *networks, tuple(shape), latent_dim, labelled=classes > 0)
    if normalized:
        _normalize(model, networks.discriminator)
    return networks


def fingerprint(model: str) -> str:
    """A digest of the file that defines a user's model. It is empty for a built-in one."""
    module = None if model in MODELS else inspect.getmodule(import_function(model))
    file = getattr(module, "__file__", None)
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()[:16] if file else ""


_WITH_WEIGHT_MATRIX = (
    *(nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
)


def _normalize(model: str, discriminator: nn.Module) -> None:
    for name, layer in list(discriminator.named_modules()):
        if isinstance(layer, _WITH_WEIGHT_MATRIX):
            if "weight" not in dict(layer.named_parameters(recurse=False)):
                raise ValueError(
                    f"the layer {name!r} of {model}'s discriminator is normalized or parametrized "
                    "already. Set spectral_norm=false"
                )
            spectral_norm(layer)


def _takes(function: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _check_options(model: str, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    parameters = list(inspect.signature(function).parameters.values())
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        known = [parameter.name for parameter in parameters[3:]]
        if options and not known:
            raise ValueError(f"{model} takes no model_options, but got {', '.join(options)}")
        for key in options:
            checks.choice(f"option of {model}", key, known)
