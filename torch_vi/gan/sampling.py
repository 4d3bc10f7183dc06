"""Images from a finished or interrupted run."""

from pathlib import Path

import torch
from torch import Tensor, nn

from torch_vi.gan import files
from torch_vi.gan.models import MODELS
from torch_vi.gan.settings import Settings

_BATCH = 1_000


@torch.no_grad()
def generate(generator: nn.Module, latent_dim: int, count: int, seed: int) -> Tensor:
    """Images in [-1, 1]. The global random state and the generator's buffers stay as they are."""
    noise = torch.randn(count, latent_dim, generator=torch.Generator().manual_seed(seed))
    was_training = generator.training
    try:
        return torch.cat([generator.eval()(batch) for batch in noise.split(_BATCH)])
    finally:
        generator.train(was_training)


def sample_run(folder: Path, count: int, seed: int) -> Tensor:
    """Images in [-1, 1] from the averaged generator in a run's checkpoint."""
    checkpoint = files.load_checkpoint(folder)
    settings = Settings.from_dict(checkpoint["settings"])
    generator, _ = MODELS[settings.model](checkpoint["shape"], settings.latent_dim, settings.width)
    generator.load_state_dict(checkpoint["averaged_generator"])
    return generate(generator, settings.latent_dim, count, seed)
