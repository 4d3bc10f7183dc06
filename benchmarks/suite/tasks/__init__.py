"""The tasks by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from suite.tasks import census, images, objectives, photographs, speech, stylegan, vectors
from suite.tasks.parts import Game, Make


@dataclass(frozen=True)
class Task:
    """A game, and the number of turns of its loop in a run of the usual length.

    The small tier has narrow networks, and the real tier has the widths and the parametrizations
    that people train. A held-out task serves only to confirm, and never to design an optimizer.
    Raise `version` with any change that affects a task's scores, so that its stored results no
    longer count.
    """

    build: Callable[[Make], Game]
    turns: int
    held_out: bool = False
    version: int = 1
    tier: Literal["small", "real"] = "small"
    has_adversary: bool = True

    @property
    def name(self) -> str:
        return self.build.__name__.replace("_", "-")


TASKS = {
    task.name: task
    for task in (
        Task(images.plain_digits, 1200),
        Task(images.labeled_digits, 800),
        Task(images.inpainting, 800),
        Task(images.tutorial_dcgan, 600),
        Task(vectors.steep_grid, 3000),
        Task(vectors.table, 300),
        Task(objectives.lagrangian, 1500),
        Task(objectives.worst_group, 1500),
        Task(images.smooth_convnet, 450),
        Task(vectors.waves, 450),
        Task(objectives.censored_code, 1200),
        Task(objectives.instruments, 1200),
        Task(photographs.wide_mlp, 1300, tier="real"),
        Task(stylegan.stylegan2, 700, tier="real"),
        Task(census.packed_table, 1500, tier="real"),
        Task(speech.vocoder, 1000, tier="real"),
        Task(photographs.clipped_wgan, 500, tier="real"),
        Task(photographs.adapters, 2000, tier="real"),
        Task(photographs.late_critic, 700, tier="real", held_out=True),
        Task(speech.recurrent, 1100, tier="real", held_out=True),
        Task(speech.gradient_reversal, 1200, tier="real", held_out=True, has_adversary=False),
    )
}
LONG_TASKS = ("plain-digits", "lagrangian", "worst-group")
GROUPS = {
    "small": [name for name, task in TASKS.items() if task.tier == "small"],
    "real": [name for name, task in TASKS.items() if task.tier == "real"],
    "development": [name for name, task in TASKS.items() if not task.held_out],
    "held-out": [name for name, task in TASKS.items() if task.held_out],
    "all": list(TASKS),
}
