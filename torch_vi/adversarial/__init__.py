"""The parts of a GAN's game: losses, penalties and augmentation, for any loop and any optimizer.

The penalties on the slope differentiate the critic twice, and run it in a way that allows this.
Your other passes through the critic are not affected.

- Attention and recurrent layers get kernels that have a second derivative, and a compiled critic
  runs uncompiled. A critic that writes into its input gets a copy.
- Under `torch.utils.checkpoint`, the penalty's pass keeps its activations. If they do not fit in
  memory, give the penalty a part of the batch.
- In half precision, squares and sums are taken in float32, and slopes that would vanish in float16
  are scaled. Use a `GradScaler` for the loss as usual.
- A critic may give one score for a pack of rows, as in PacGAN and CTGAN. A pack is neighbouring
  rows, or one row from each chunk of the batch, and an extra backward pass checks which. Scores
  that fit neither the samples nor such packs are an error.
- A score without any axis counts as the sum over the batch, so the critic must not return a mean.
"""

from torch_vi.adversarial.augmentation import Augment
from torch_vi.adversarial.losses import adaptive_weight, discriminator_loss, generator_loss
from torch_vi.adversarial.penalties import LeCam, gradient_penalty, lazy, r1_penalty, r2_penalty

__all__ = [
    "Augment",
    "LeCam",
    "adaptive_weight",
    "discriminator_loss",
    "generator_loss",
    "gradient_penalty",
    "lazy",
    "r1_penalty",
    "r2_penalty",
]
