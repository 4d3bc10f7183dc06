"""The features of a pretrained image network, from the Hugging Face hub or from a folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torch_vi._utils import checks

_BATCH = 50
_USUAL_SIDE = 224
_ROUNDING = 1e-4
_WHAT_WORKS = "Choose another network, such as a ResNet, a ViT or a DINOv2"
_WHAT_LOADS = "Give a name on the Hugging Face hub, or a folder with a model's config and weights"
_AVERAGED = ("cvt", "ijepa", "poolformer", "pvt_v2", "segformer", "swiftformer")
"""Families without a pooled output, whose classifiers take the mean over all positions."""


class Pretrained:
    """One vector for each image, from a model that transformers loads, which includes timm's.

    It is the model's pooled output, or else its class token, or else the mean over all positions
    in the families that are known to be used so. Any other model is refused.
    Whole images are resized to a square, by default of the side that the network was trained on.
    No code that comes with a model is run.
    """

    def __init__(self, name: str, side: int | None, device: torch.device) -> None:
        transformers = checks.optional_module("transformers", extra="pretrained")
        checks.optional_module("timm", extra="pretrained")
        source = os.path.expanduser(name)  # noqa: PTH111 (Path's raises for an unknown ~user)
        with (
            _explained(f"did not load as an image network. {_WHAT_LOADS}", name),
            _quiet(transformers),
        ):
            processor = transformers.AutoImageProcessor.from_pretrained(
                source, trust_remote_code=False
            )
            network, report = transformers.AutoModel.from_pretrained(
                source, trust_remote_code=False, output_loading_info=True
            )
        # A classifier's checkpoint may lack the pooling layer, which would then be random.
        self._has_pooler = not any("pooler" in key for key in report["missing_keys"])
        if missing := sorted(key for key in report["missing_keys"] if "pooler" not in key):
            raise ValueError(f"the feature_network {name} lacks weights, such as {missing[0]}")
        network = getattr(network, "vision_model", network)  # of a model for images and text
        self._network, self._device = network.float().to(device).eval(), device
        self._name, self._family = name, network.config.model_type
        self._has_class_token = any("cls_token" in key for key in network.state_dict())
        if self._family == "vit_mae":  # which would hide most patches, at random
            for module in network.modules():
                if hasattr(module, "config"):
                    module.config.mask_ratio = 0.0
        mean, deviation, usual_side = _preparation(processor)
        self._mean, self._deviation = (
            torch.tensor(values, device=device).view(-1, 1, 1) for values in (mean, deviation)
        )
        self.side = side or usual_side
        ramp = torch.linspace(-1, 1, 48, device=device).view(1, 3, 4, 4)
        with _explained(f"does not take images of {self.side} pixels. Change feature_size", name):
            outputs = self._output(ramp), self._output(ramp)
        first, second = map(self._pooled, outputs)
        if not (first - second).norm() <= _ROUNDING * first.norm():
            raise ValueError(
                f"the feature_network {name} gives features that are random or not finite. "
                f"{_WHAT_WORKS}"
            )

    def __call__(self, images: Tensor) -> Tensor:
        outputs = (self._output(part.to(self._device)) for part in images.split(_BATCH))
        return torch.cat([self._pooled(output).cpu() for output in outputs])

    @torch.no_grad()
    def _output(self, images: Tensor) -> Any:
        resized = functional.interpolate(
            ((images + 1) / 2).clamp(0, 1), (self.side, self.side), mode="bilinear", antialias=True
        )
        prepared = (resized.expand(-1, 3, -1, -1) - self._mean) / self._deviation
        inputs = {"pixel_values": prepared.contiguous(memory_format=torch.channels_last)}
        if self._family == "vit_mae":  # it sorts the patches by this noise, which it would draw
            order = torch.arange(self._network.embeddings.patch_embeddings.num_patches)
            inputs["noise"] = order.to(prepared).expand(len(images), -1)
        return self._network(**inputs, return_dict=True)

    def _pooled(self, output: Any) -> Tensor:
        pooled: Tensor | None = output.get("pooler_output") if self._has_pooler else None
        if pooled is None:
            pooled = output.get("cls_token_value")  # CvT's, which is not among its positions
        if pooled is not None:
            return pooled.flatten(1)
        states: Tensor | None = output.get("last_hidden_state")
        if states is not None:
            are_tokens = states.ndim == 3  # or else a map for each channel
            if self._family in _AVERAGED:
                return states.mean(1) if are_tokens else states.flatten(2).mean(2)
            if are_tokens and self._has_class_token:
                return states[:, 0]
        raise ValueError(
            f"the feature_network {self._name} has no pooled output and no class token, and how "
            f"to pool a model of the family {self._family!r} is not known. {_WHAT_WORKS}"
        )


def _preparation(processor: Any) -> tuple[Any, Any, int]:
    """The mean and the deviation of each colour, and the side of the network's usual input."""
    if timm := getattr(processor, "data_config", None):
        return timm["mean"], timm["std"], timm["input_size"][-1]
    size = processor.crop_size if getattr(processor, "do_center_crop", False) else processor.size
    side = size.get("height") or size.get("shortest_edge") or _USUAL_SIDE
    if not getattr(processor, "do_normalize", False):
        return 0.0, 1.0, side
    return processor.image_mean, processor.image_std, side


@contextmanager
def _explained(problem: str, name: str) -> Iterator[None]:
    """The hub's client, transformers and safetensors each have errors of their own."""
    try:
        yield
    except Exception as error:
        reason = " ".join(str(error).split())[:300]
        raise ValueError(f"the feature_network {name} {problem}. The cause: {reason}") from None


@contextmanager
def _quiet(transformers: Any) -> Iterator[None]:
    """It would warn of the classifier's weights, which are left out on purpose."""
    before = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()
    try:
        yield
    finally:
        transformers.logging.set_verbosity(before)
