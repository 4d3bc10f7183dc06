"""The training run: a GAN, its optimizer, and all that it writes to its folder."""

import copy
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torch_vi import _checks, outputs
from torch_vi.games import GAN
from torch_vi.gan import files, pictures
from torch_vi.gan.data import DATA_SETS, Batches
from torch_vi.gan.models import MODELS
from torch_vi.gan.quality import Judge, Quality
from torch_vi.gan.sampling import generate
from torch_vi.gan.settings import Settings
from torch_vi.monitor import Monitor
from torch_vi.optim import METHODS, Method

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

JUDGED_SAMPLES = 5_000
_SHOWN_SAMPLES = 100


class Training:
    """Building one checks every setting, and writes nothing.

    Attributes:
        quality: that of the averaged generator, at the latest evaluation.
    """

    def __init__(self, settings: Settings) -> None:
        if settings.threads is not None:
            torch.set_num_threads(settings.threads)
        torch.manual_seed(settings.seed)
        self.settings = settings
        self.quality: Quality | None = None
        self._data = DATA_SETS[settings.data]()
        self._shape = list(self._data.images.shape[1:])
        self._batches = Batches(self._data.images, settings.batch_size, settings.seed)
        networks = MODELS[settings.model](self._shape, settings.latent_dim, settings.width)
        self.game = GAN(*networks, self._batches, settings.latent_dim, settings.loss)
        self.opt = _optimizer(self.game, settings)
        self._judge = Judge(self._data)

    def resume(self, checkpoint: dict[str, Any]) -> None:
        self.game.G.load_state_dict(checkpoint["generator"])
        self.game.D.load_state_dict(checkpoint["discriminator"])
        self.opt.load_state_dict(checkpoint["optimizer"])
        self._batches.drawn = checkpoint["batches_drawn"]
        torch.set_rng_state(checkpoint["random_state"])

    def run(self, folder: Path) -> Iterator[None]:
        """Train until the budget of calls is spent, and yield after each iteration."""
        settings, opt = self.settings, self.opt
        tensorboard = _checks.optional_module("torch.utils.tensorboard", extra="gan")
        # After a resume, TensorBoard hides what the interrupted run wrote past its checkpoint.
        purge_step = opt.iteration + 1 if opt.iteration else None
        with (
            tensorboard.SummaryWriter(str(folder), purge_step=purge_step) as writer,
            Monitor(opt, writer, self.game, every=settings.log_every),
        ):
            if opt.operator_calls >= settings.calls or opt.iteration == 0:
                self._evaluate(folder, writer)
            while opt.operator_calls < settings.calls:
                if not opt.step(self.game).isfinite():
                    raise self._diverged("the discriminator's loss")
                is_last = opt.operator_calls >= settings.calls
                if is_last or opt.iteration % settings.log_every == 0:
                    for name, loss in self.game.losses.items():
                        writer.add_scalar(f"loss/{name}", loss, opt.iteration)
                if is_last or opt.iteration % settings.evaluate_every == 0:
                    self._evaluate(folder, writer)
                yield

    def _evaluate(self, folder: Path, writer: "SummaryWriter") -> None:
        """Measure and draw the averaged generator, and save the run."""
        networks = (self.game.G, self.game.D)
        if not all(p.isfinite().all() for network in networks for p in network.parameters()):
            raise self._diverged("a weight")
        with self.opt.output():
            averaged = copy.deepcopy(self.game.G.state_dict())
            samples = generate(self.game.G, self.settings.latent_dim, JUDGED_SAMPLES, seed=0)
        if not samples.isfinite().all():
            raise self._diverged("a generated pixel")
        files.save_checkpoint(folder, self._checkpoint(averaged))

        self.quality = self._judge(samples)
        for name, value in self.quality._asdict().items():
            writer.add_scalar(f"quality/{name}", value, self.opt.iteration)
        generated = pictures.grid(samples[:_SHOWN_SAMPLES])
        writer.add_image("samples", generated, self.opt.iteration)
        order = torch.randperm(len(self._data.images), generator=torch.Generator().manual_seed(0))
        real = pictures.grid(self._data.images[order[:_SHOWN_SAMPLES]])
        both = pictures.side_by_side({"real": real, "generated": generated})
        pictures.save(both, folder / files.PICTURE)

    def _checkpoint(self, averaged_generator: dict[str, Any]) -> dict[str, Any]:
        return {
            "settings": self.settings.to_dict(),
            "shape": self._shape,
            "generator": self.game.G.state_dict(),
            "discriminator": self.game.D.state_dict(),
            "averaged_generator": averaged_generator,
            "optimizer": self.opt.state_dict(),
            "batches_drawn": self._batches.drawn,
            "random_state": torch.get_rng_state(),
        }

    def _diverged(self, what: str) -> FloatingPointError:
        return FloatingPointError(
            f"{what} became NaN or infinite by iteration {self.opt.iteration}. The last good "
            "checkpoint is kept. Try a smaller optimizer.lr"
        )


def _optimizer(game: GAN, settings: Settings) -> Method:
    if "output" in settings.optimizer:
        raise ValueError("optimizer.output is not a config key: set ema, which is 0 for no average")
    method: Any = METHODS[settings.method]
    try:
        opt: Method = method(
            game.param_groups(), output=outputs.EMA(settings.ema), **settings.optimizer
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"in the optimizer's options for {settings.method}: {error}") from None
    return opt
