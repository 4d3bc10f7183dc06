"""The tasks by name."""

from collections.abc import Callable
from dataclasses import dataclass

from suite.tasks import images, objectives, vectors
from suite.tasks.parts import Game, Make


@dataclass(frozen=True)
class Task:
    """A game, and the number of turns of its loop in a run of the usual length.

    A held-out task serves only to confirm, and never to design an optimizer. Raise `version` with
    any change that affects a task's scores, so that its stored results no longer count.
    """

    build: Callable[[Make], Game]
    turns: int
    held_out: bool = False
    version: int = 1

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
        Task(images.smooth_convnet, 450, held_out=True),
        Task(vectors.waves, 450, held_out=True),
        Task(objectives.censored_code, 1200, held_out=True),
        Task(objectives.instruments, 1200, held_out=True),
    )
}
LONG_TASKS = ("plain-digits", "lagrangian", "worst-group")
