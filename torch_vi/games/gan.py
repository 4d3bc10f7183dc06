"""A generative adversarial network as a game."""

from collections.abc import Collection, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_vi import adversarial
from torch_vi._utils import checks, private
from torch_vi._utils.kernels import twice_differentiable
from torch_vi._utils.sampling import current_call
from torch_vi.adversarial import Augment, LeCam
from torch_vi.adversarial.losses import LOSSES
from torch_vi.adversarial.penalties import Critic
from torch_vi.constraints import Box
from torch_vi.games.base import Game, player
from torch_vi.oracles import MinibatchOracle, backward

GENERATOR, DISCRIMINATOR = BOTH = (0, 1)
"""The indices of the players' groups."""
PLAYERS = ("generator", "discriminator")


class _Stabilizers(nn.Module):
    """The parts of the game that remember earlier calls."""

    critic_calls: Tensor

    def __init__(self, augment: Augment | None) -> None:
        super().__init__()
        self.augment, self.lecam = augment, LeCam()
        self.register_buffer("critic_calls", torch.tensor(0, device="cpu"))


class GAN(Game):
    """A generator against a discriminator, on minibatches. Each minimizes its own loss.

    A call draws a batch and latent noise, leaves each player's gradient, and returns the
    discriminator's loss. A method that repeats a sample advances the networks' buffers once.
    Where the players take turns, `lambda: game(opt.active_blocks)` computes only what is needed.

    Args:
        G: maps standard normal noise of shape (batch, latent_dim) to data.
        D: maps data to a score before any sigmoid. Higher means more real.
        loader: yields tensors of data, or tuples that begin with one.
        loss: "non-saturating", "minimax", "hinge", "relativistic" or "wasserstein". The last needs
            a bounded D: give `clip` or `gradient_penalty`, or use spectral norm.
        clip: constrains each of D's parameters to [−clip, clip] (Arjovsky et al., 2017).
        gradient_penalty: λ. D's loss gains λ·(‖∇D‖ − 1)², at random points between real and
            generated data (Gulrajani et al., 2017).
        r1: γ. D's loss gains γ/2·‖∇D‖² at real data (Mescheder et al., 2018).
        r2: the same at generated data. These three penalties need a D that scores each sample by
            itself, so one without BatchNorm.
        penalty_every: k. They are computed in one of every k calls for D, with k times the weight.
            That call shifts by one each time, so it is not always the same half of an iteration.
        finite_difference: a length, with which they need no second derivative of D.
        lecam: the weight of `vi.adversarial.LeCam` in D's loss.
        augment: a `vi.adversarial.Augment` for all that D sees. The game tells it D's scores.
        reconstruction: w. G's loss becomes w·e + λ·(its usual loss), where e is the mean absolute
            difference between each real sample and the nearest generated one in the batch, and λ
            is `vi.adversarial.adaptive_weight` at G's last weight matrix.
        classes: their number, for a conditional GAN. The loader then yields (data, labels), with
            labels from 0, and the networks are called as G(noise, labels) and D(data, labels).

    Attributes:
        losses: the "generator" and the "discriminator" loss, each as it was last computed.
        stabilizers: a module with the state of `augment`, `lecam` and `penalty_every`. Save its
            `state_dict` with those of the networks.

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
        *,
        clip: float | None = None,
        gradient_penalty: float = 0.0,
        r1: float = 0.0,
        r2: float = 0.0,
        penalty_every: int = 1,
        finite_difference: float | None = None,
        lecam: float = 0.0,
        augment: Augment | None = None,
        reconstruction: float = 0.0,
        classes: int | None = None,
    ) -> None:
        for name, network in (("G", G), ("D", D)):
            if not isinstance(network, nn.Module) or not list(network.parameters()):
                raise TypeError(
                    f"{name} must be a torch.nn.Module with parameters, not {network!r}"
                )
        self.G, self.D = G, D
        self.latent_dim = checks.count("latent_dim", latent_dim)
        self.loss = checks.choice("loss", loss, LOSSES)
        self.gradient_penalty = checks.non_negative("gradient_penalty", gradient_penalty)
        self.r1 = checks.non_negative("r1", r1)
        self.r2 = checks.non_negative("r2", r2)
        self.penalty_every = checks.count("penalty_every", penalty_every)
        self.finite_difference = checks.optional(checks.positive)(
            "finite_difference", finite_difference
        )
        self.lecam = checks.non_negative("lecam", lecam)
        self.reconstruction = checks.non_negative("reconstruction", reconstruction)
        self.classes = checks.optional(checks.count)("classes", classes)
        if augment is not None:
            checks.instance("augment", augment, Augment, "vi.adversarial.Augment()")
        if (gradient_penalty or r1 or r2) and any(map(private.is_batch_norm, D.modules())):
            raise ValueError(
                "a gradient penalty is for each sample's own score, but D's BatchNorm mixes the "
                "samples. Use LayerNorm or GroupNorm in D, or no normalization"
            )
        self.losses: dict[str, Tensor] = {}
        self.stabilizers = _Stabilizers(augment).to(next(D.parameters()).device)
        self.oracle = MinibatchOracle(loader, self._backpropagate, modules=(G, D, self.stabilizers))
        self._blocks: Collection[int] = BOTH
        box = None if clip is None else Box(-checks.positive("clip", clip), clip)
        super().__init__([player(G.parameters()), player(D.parameters(), constraint=box)])

    @torch.enable_grad()
    def __call__(self, blocks: Collection[int] = BOTH) -> Tensor:
        """Leave the gradients of these groups only: 0 is G's, and 1 is D's.

        A call for G alone returns G's loss. It draws no batch if the loader has a `batch_size`,
        unless it needs the batch's data, labels or scores.
        """
        if not blocks or not set(blocks) <= set(BOTH):
            raise ValueError(f"blocks must hold 0 for G, 1 for D, or both, but is {blocks!r}")
        self._zero_grad()
        self._blocks = blocks
        try:
            size = getattr(self.oracle.loader, "batch_size", None)
            needs_batch = self.classes or self.reconstruction or LOSSES[self.loss].is_paired
            if DISCRIMINATOR not in blocks and size and not needs_batch:
                if (call := current_call.get()) and call.sample:
                    call.sample.protect((self.G, self.D))
                fake_scores = self._scores(self.sample(size), None)
                return self._backward(adversarial.generator_loss(fake_scores, kind=self.loss), None)
            loss: Tensor = self.oracle()
            return loss
        finally:
            self._blocks = BOTH

    def sample(
        self, count: int, *, generator: torch.Generator | None = None, labels: Tensor | None = None
    ) -> Tensor:
        """Generate data with G as it is. Inside `with opt.output():`, that is the averaged G.

        A conditional GAN takes one label for each sample, or else draws all classes alike.
        """
        like = next(self.G.parameters())
        device = like.device if generator is None else generator.device
        noise = torch.randn(count, self.latent_dim, generator=generator, device=device).to(like)
        if labels is not None:
            labels = self._checked_labels(labels, count)
        elif self.classes:
            labels = torch.randint(self.classes, (count,), generator=generator, device=device)
        fake: Tensor = self.G(noise) if labels is None else self.G(noise, labels.to(like.device))
        return fake

    def _backpropagate(self, batch: Any) -> Tensor:
        real, labels = self._unpacked(batch)
        with torch.set_grad_enabled(GENERATOR in self._blocks):
            fake = self.sample(len(real), labels=labels)
        if fake.shape != real.shape:
            raise ValueError(
                f"G made a batch of shape {tuple(fake.shape)}, but the data has {tuple(real.shape)}"
            )
        real, critic = real.to(fake), partial(self._scores, labels=labels)
        real_scores = g_loss = d_loss = None
        if DISCRIMINATOR in self._blocks:
            d_loss, real_scores, fake_scores = self._discriminator_loss(critic, real, fake)
        else:
            if LOSSES[self.loss].is_paired:
                with torch.no_grad():
                    real_scores = critic(real)
            fake_scores = critic(fake)
        if GENERATOR in self._blocks:
            g_loss = adversarial.generator_loss(fake_scores, kind=self.loss, real=real_scores)
            if self.reconstruction:
                g_loss = self._with_reconstruction(g_loss, real, fake, labels)
        return self._backward(g_loss, d_loss)

    def _unpacked(self, batch: Any) -> tuple[Tensor, Tensor | None]:
        real, *rest = batch if isinstance(batch, tuple | list) else [batch]
        if not isinstance(real, Tensor) or not real.is_floating_point():
            raise TypeError(
                "the loader must yield floating-point tensors, or tuples that begin with one, but "
                f"gave {getattr(real, 'dtype', type(real).__name__)}"
            )
        if self.classes and not rest:
            raise TypeError("with classes, the loader must yield pairs of data and labels")
        return real, rest[0] if self.classes else None

    def _checked_labels(self, labels: Any, count: int) -> Tensor:
        if not self.classes:
            raise ValueError("labels are for a conditional GAN. Build it with classes=")
        if not isinstance(labels, Tensor) or labels.is_floating_point() or labels.shape != (count,):
            raise TypeError(f"labels must be a tensor of {count} whole numbers, not {labels!r}")
        if ((labels < 0) | (labels >= self.classes)).any():
            raise ValueError(
                f"with {self.classes} classes, labels must be from 0 to {self.classes - 1}, but "
                f"are from {labels.min()} to {labels.max()}"
            )
        return labels.long()

    def _scores(self, data: Tensor, labels: Tensor | None) -> Tensor:
        augment = self.stabilizers.augment
        data = (augment(data) if augment else data).clone()  # a critic may write into its input
        scores: Tensor = (
            self.D(data) if labels is None else self.D(data, labels.to(data.device).long())
        )
        return scores

    def _discriminator_loss(
        self, critic: Critic, real: Tensor, fake: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """With its penalties. Also the scores of the real and of the generated data."""
        weight, length = self._penalty_weight(), self.finite_difference
        real = real.detach()  # the loader's own tensor stays as it is

        def scored(data: Tensor, gamma: float) -> Tensor:
            """An exact penalty shares this pass."""
            if not (weight and gamma) or length:
                return critic(data)
            with twice_differentiable():
                return critic(data.requires_grad_())

        scores = scored(real, self.r1), scored(fake, self.r2)
        loss = adversarial.discriminator_loss(*scores, kind=self.loss)
        for gamma, data, own in zip((self.r1, self.r2), (real, fake), scores, strict=True):
            if weight and gamma:
                slope = adversarial.r1_penalty(critic, data, scores=own, finite_difference=length)
                loss = loss + weight * gamma * slope
        if weight and self.gradient_penalty:
            between = adversarial.gradient_penalty(critic, real, fake, finite_difference=length)
            loss = loss + weight * self.gradient_penalty * between
        if self.lecam:
            loss = loss + self.lecam * self.stabilizers.lecam(*scores)
        if augment := self.stabilizers.augment:
            augment.observe(scores[0], None if LOSSES[self.loss].has_threshold else scores[1])
        return loss, *scores

    def _with_reconstruction(
        self, loss: Tensor, real: Tensor, fake: Tensor, labels: Tensor | None
    ) -> Tensor:
        """There is no encoder, so the nearest sample of its class stands for a real one's code."""
        rows, candidates = (x.detach().reshape(len(x), -1).float() for x in (real, fake))
        distances = torch.cdist(rows, candidates)
        if labels is not None:
            distances.masked_fill_((labels[:, None] != labels).to(fake.device), torch.inf)
        error = (fake[distances.argmin(1)] - real).abs().mean()
        trained = [parameter for parameter in self.G.parameters() if parameter.requires_grad]
        last = [parameter for parameter in trained if parameter.ndim > 1][-1:] or trained
        return self.reconstruction * error + adversarial.adaptive_weight(error, loss, last) * loss

    def _penalty_weight(self) -> int:
        """k in one of every k calls, and else 0.

        Which one it is moves on each time. A fixed one could always fall on the same phase of a
        method, such as extragradient's look-ahead, and never on its update.
        """
        if (every := self.penalty_every) == 1:
            return 1
        turn, place = divmod(int(self.stabilizers.critic_calls), every)
        self.stabilizers.critic_calls += 1
        return every if place == turn % every else 0

    def _backward(self, *losses: Tensor | None) -> Tensor:
        """Each player's loss, if it has a turn, into that player's `.grad`. Returns the last."""
        turns = [(index, loss) for index, loss in enumerate(losses) if loss is not None]
        backward(*((loss, (self.G, self.D)[index]) for index, loss in turns))
        self.losses = self.losses | {PLAYERS[index]: loss.detach() for index, loss in turns}
        return self.losses[PLAYERS[turns[-1][0]]]
