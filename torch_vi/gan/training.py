"""A GAN and its optimizer: one iteration at a time, and all the state that a resume needs."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_vi._utils.distributed import declare_replicas
from torch_vi._utils.sampling import seeded_aside
from torch_vi.adversarial import Augment
from torch_vi.adversarial.penalties import check_length
from torch_vi.constraints.prox import Prox, joint_residual
from torch_vi.games import GAN
from torch_vi.games.gan import BOTH, DISCRIMINATOR, PLAYERS
from torch_vi.gan import health, models, optimizers, randomness
from torch_vi.gan.data import Batch, Batches, DataSet
from torch_vi.gan.files import CHECKPOINT_VERSION
from torch_vi.gan.settings import Settings
from torch_vi.gan.team import Team

_TERMS_OF_THE_GAME = (
    *("latent_dim", "loss", "clip", "gradient_penalty", "r1", "r2"),
    *("penalty_every", "finite_difference", "lecam", "reconstruction"),
)


class Training:
    """Building one checks the settings of the networks and of the optimizer.

    Attributes:
        classes: the number of items in each class, by name. Empty unless the run is conditional.
        residuals: each player's ‖z − prox(z − F)‖ on one minibatch, when it was last measured.
    """

    def __init__(self, settings: Settings, data: DataSet, team: Team) -> None:
        torch.backends.cudnn.deterministic = True
        randomness.seed_all(settings.seed)
        self.settings, self.data, self.team = settings, data, team
        self.classes = _classes(settings, data)
        self.networks = _new_networks(settings, data.shape, len(self.classes), team.device)
        if team.rank:  # the same weights as the others, but noise of its own
            randomness.seed_all(settings.seed + 1_000_003 * team.rank)
        self._batches = Batches(
            data,
            settings.batch_size,
            settings.seed,
            rank=team.rank,
            world_size=team.size,
            labelled=settings.conditional,
            flip=settings.flip,
        )
        _check_finite_difference(settings, data, self.networks.discriminator)
        self.game = self.new_game(settings, self.networks, self._batches)
        self.opt = optimizers.build(self.game.param_groups(), settings)
        if team.size > 1:
            declare_replicas((p for net in self.networks for p in net.parameters()), (None,))
        self.residuals: dict[str, float] = {}
        self._first_version = CHECKPOINT_VERSION  # of the format in which the run began
        self._groups = self.game.param_groups()
        self._unmeasured: set[int] = set()
        self._round = 1 if optimizers.takes_turns(settings) else settings.critic_steps

    def step(self, *, measure: bool = False) -> None:
        """One iteration. With `measure`, each player's next gradient renews its residual."""
        if measure:
            self._unmeasured = set(range(len(PLAYERS)))
        self.opt.step(self)

    def __call__(self) -> Tensor:
        """The optimizer's closure."""
        return self._evaluate(self.game)

    def state(self) -> dict[str, Any]:
        """Every process has to ask for it."""
        health.check_state(self.networks, self.opt.state_dict()["state"].values())
        buffers = [{k: b.cpu() for k, b in network.named_buffers()} for network in self.networks]
        own = {"random": randomness.get_state(self.team.device), "buffers": buffers}
        return {
            "first_version": self._first_version,
            "settings": self.settings.to_dict(),
            "shape": list(self.data.shape),
            "data_fingerprint": self.data.fingerprint,
            "classes": self.classes,
            "stabilizers": self.game.stabilizers.state_dict(),
            "generator": self.networks.generator.state_dict(),
            "discriminator": self.networks.discriminator.state_dict(),
            "optimizer": self.opt.state_dict(),
            "batches_drawn": self._batches.drawn,
            "processes": self.team.gather(own),
        }

    def load(self, state: Mapping[str, Any], *, data_changed: bool = False) -> None:
        if not data_changed:
            self._check_data(state)
        if [*state["classes"]] != [*self.classes]:
            raise ValueError("cannot resume: the data's classes are not those that the run learned")
        if (count := len(state["processes"])) != self.team.size:
            raise ValueError(
                f"cannot resume on {self.team.size} processes a run that began on {count}, since "
                "each has a random state of its own"
            )
        own = state["processes"][self.team.rank]
        for name, network, buffers in zip(PLAYERS, self.networks, own["buffers"], strict=True):
            load_weights(network, state[name], name)
            for key, buffer in buffers.items():
                network.get_buffer(key).copy_(buffer)
        if state["stabilizers"] is not None:
            self.game.stabilizers.load_state_dict(state["stabilizers"])
        self.opt.load_state_dict(state["optimizer"])
        self._first_version = state["first_version"]
        self._batches.drawn = state["batches_drawn"]
        randomness.set_state(own["random"], self.team.device)

    def new_game(
        self, settings: Settings, networks: models.Networks, loader: Iterable[Batch]
    ) -> GAN:
        """A game on this run's kind of data, with stabilizers of its own."""
        G, D = map(_InBfloat16, networks) if settings.precision == "bf16" else networks
        terms = {key: getattr(settings, key) for key in _TERMS_OF_THE_GAME}
        if settings.augment and len(self.data.shape) == 3:
            terms["augment"] = Augment(
                settings.augment,
                probability=settings.augment_probability,
                target=settings.augment_target,
                ramp=settings.augment_ramp,
            )
        return GAN(G, D, loader, classes=len(self.classes) or None, **terms)

    def _check_data(self, state: Mapping[str, Any]) -> None:
        before, now = state["settings"]["data"], self.settings.data
        fingerprint = state["data_fingerprint"]
        if fingerprint != self.data.fingerprint and (fingerprint is not None or before != now):
            was = "has changed since" if before == now else f"is not what {before} was when"
            raise ValueError(
                f"cannot resume: the data {now} {was} the run began. To go on all the same, add "
                "--data-changed to `torch-vi train`"
            )

    def _whole_epoch(self) -> Iterator[tuple[Callable[[], Any], float]]:
        """For a method that needs F on all the data: a closure and a weight for each batch."""
        for batch in self._batches.epoch():
            game = self.new_game(self.settings, self.networks, [batch])
            game.stabilizers = self.game.stabilizers
            size = len(batch if isinstance(batch, Tensor) else batch[0])
            yield partial(self._evaluate, game), float(size)

    def _evaluate(self, game: GAN) -> Tensor:
        # A method without turns gives the critic its further steps in iterations of their own.
        is_critics = (self.opt.iteration + 1) % self._round != 0
        blocks = (DISCRIMINATOR,) if is_critics else self.opt.active_blocks
        if self._first_version == 1:  # such a run draws a batch in the generator's turn too
            blocks = BOTH
        loss = game(blocks)
        losses = {PLAYERS[block]: game.losses[PLAYERS[block]] for block in blocks}
        parameters = (p for block in blocks for p in self._groups[block]["params"])
        results = [*losses.values(), *(p.grad for p in parameters if p.grad is not None)]
        self.team.average_(results)
        health.check_call(self.networks, losses, results)
        for block in self._unmeasured.intersection(blocks):
            self.residuals[PLAYERS[block]] = _residual(self.opt.param_groups[block])
            self._unmeasured.remove(block)
        return loss


@torch.no_grad()
def _residual(group: Mapping[str, Any]) -> float:
    prox = Prox(group["constraint"], group.get("penalty"))
    decay = 0.0 if group.get("decoupled_weight_decay") else group["weight_decay"]
    trained = (p for p in group["params"] if p.grad is not None)
    return joint_residual((prox, p, p.grad + decay * p) for p in trained)


def _check_finite_difference(settings: Settings, data: DataSet, critic: nn.Module) -> None:
    """A penalty checks it too, but only once the run has written its first files."""
    if settings.finite_difference and (settings.r1 or settings.r2 or settings.gradient_penalty):
        dtype = torch.bfloat16 if settings.precision == "bf16" else next(critic.parameters()).dtype
        some = data[torch.linspace(0, len(data) - 1, settings.batch_size, device="cpu").long()]
        magnitude = float(some.square().mean().sqrt())
        check_length(settings.finite_difference, math.prod(data.shape), dtype, magnitude)


def _classes(settings: Settings, data: DataSet) -> dict[str, int]:
    if settings.conditional and data.label_fault:
        raise ValueError(
            f"conditional=true needs classes, but {data.label_fault}. If the subfolders are the "
            "classes, add labels=folders"
        )
    if settings.conditional and data.labels is None:
        raise ValueError(
            f"conditional=true needs classes, but {settings.data} has none. Put the images into "
            "one subfolder for each class, or name a CSV file of their classes as labels=FILE"
        )
    return data.class_sizes() if settings.conditional else {}


def twin_networks(
    settings: Settings, shape: Iterable[int], classes: int, device: torch.device
) -> models.Networks:
    """As at the run's start, with any random constants that no state dict holds."""
    with seeded_aside(settings.seed, device):
        return _new_networks(settings, shape, classes, device)


def _new_networks(
    settings: Settings, shape: Iterable[int], classes: int, device: torch.device
) -> models.Networks:
    networks = models.build(
        settings.model,
        tuple(shape),
        latent_dim=settings.latent_dim,
        width=settings.width,
        options=settings.model_options,
        normalized=settings.spectral_norm,
        classes=classes,
    )
    return models.Networks(*(network.to(device) for network in networks))


def load_weights(network: nn.Module, weights: Mapping[str, Tensor], name: str) -> None:
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"the {name} is no longer the one in the checkpoint. {reason}") from None


class _InBfloat16(nn.Module):
    """Only a network's own passes are under autocast. Weights, losses and steps are float32."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, batch: Tensor, *labels: Tensor) -> Tensor:
        with torch.autocast(batch.device.type, torch.bfloat16):
            result: Tensor = self.network(batch, *labels)
        return result.float()
