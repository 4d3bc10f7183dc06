"""A generative adversarial network as a game."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import relu, softplus

from torch_vi import _checks
from torch_vi.games.base import Game, player
from torch_vi.oracles import MinibatchOracle, backward

Loss = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From the discriminator's scores of real and of generated data, the generator's loss and its."""


def _cross_entropy(real: Tensor, fake: Tensor) -> Tensor:
    return softplus(-real).mean() + softplus(fake).mean()


LOSSES: Mapping[str, Loss] = {
    "non-saturating": lambda real, fake: (softplus(-fake).mean(), _cross_entropy(real, fake)),
    "minimax": lambda real, fake: (-softplus(fake).mean(), _cross_entropy(real, fake)),
    "hinge": lambda real, fake: (-fake.mean(), relu(1 - real).mean() + relu(1 + fake).mean()),
    "wasserstein": lambda real, fake: (-fake.mean(), fake.mean() - real.mean()),
}


class GAN(Game):
    """A generator against a discriminator, on minibatches. Each minimizes its own loss.

    A call draws a batch and latent noise, leaves each player's gradient, and returns the
    discriminator's loss. A method that repeats a sample advances the networks' buffers once.

    Args:
        G: maps standard normal noise of shape (batch, latent_dim) to data.
        D: maps data to a score before any sigmoid. Higher means more real.
        loader: yields tensors of data, or tuples that begin with one.
        loss: "non-saturating", "minimax", "hinge" or "wasserstein". The last needs a bounded D:
            give its group a constraint such as `vi.Box(-0.01, 0.01)`, or use spectral norm.

    Attributes:
        losses: the "generator" and the "discriminator" loss of the latest call.

    >>> import torch_vi as vi
    >>> game = GAN(nn.Linear(8, 2), nn.Linear(2, 1), [torch.randn(16, 2)], latent_dim=8)
    >>> opt = vi.SameSampleSEG(game.param_groups(), lr=1e-3, base="adam")
    >>> loss = opt.step(game)
    >>> game.sample(5).shape
    torch.Size([5, 2])
    """

    def __init__(
        self,
        G: nn.Module,
        D: nn.Module,
        loader: Iterable[Any],
        latent_dim: int = 32,
        loss: str = "non-saturating",
    ) -> None:
        for name, network in (("G", G), ("D", D)):
            if not isinstance(network, nn.Module) or not list(network.parameters()):
                raise TypeError(
                    f"{name} must be a torch.nn.Module with parameters, not {network!r}"
                )
        self.G, self.D = G, D
        self.latent_dim = _checks.count("latent_dim", latent_dim)
        self.loss = _checks.choice("loss", loss, LOSSES)
        self.losses: dict[str, Tensor] = {}
        self.oracle = MinibatchOracle(loader, self._backpropagate, modules=(G, D))
        super().__init__([player(G.parameters()), player(D.parameters())])

    @torch.enable_grad()
    def __call__(self) -> Tensor:
        self._zero_grad()
        loss: Tensor = self.oracle()
        return loss

    def sample(self, count: int, *, generator: torch.Generator | None = None) -> Tensor:
        """Generate data with G as it is. Inside `with opt.output():`, that is the averaged G."""
        like = next(self.G.parameters())
        device = like.device if generator is None else generator.device
        noise = torch.randn(count, self.latent_dim, generator=generator, device=device)
        fake: Tensor = self.G(noise.to(like))
        return fake

    def _backpropagate(self, batch: Any) -> Tensor:
        real = batch[0] if isinstance(batch, tuple | list) else batch
        if not isinstance(real, Tensor) or not real.is_floating_point():
            raise TypeError(
                "the loader must yield floating-point tensors, or tuples that begin with one, but "
                f"gave {getattr(real, 'dtype', type(real).__name__)}"
            )
        fake = self.sample(len(real))
        if fake.shape != real.shape:
            raise ValueError(
                f"G made a batch of shape {tuple(fake.shape)}, but the data has {tuple(real.shape)}"
            )
        g_loss, d_loss = LOSSES[self.loss](self.D(real.to(fake)), self.D(fake))
        backward((g_loss, self.G), (d_loss, self.D))
        self.losses = {"generator": g_loss.detach(), "discriminator": d_loss.detach()}
        return self.losses["discriminator"]
