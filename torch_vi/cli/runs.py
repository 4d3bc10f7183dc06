"""Starting or resuming one run in its folder, with a progress bar."""

import sys
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torch_vi._utils import checks
from torch_vi._utils.files import newest, replacing
from torch_vi._utils.progress import progress_bar
from torch_vi.cli import config, plain_yaml
from torch_vi.gan import cautions, data, files, models
from torch_vi.gan.data import held_out
from torch_vi.gan.evaluation import Evaluator
from torch_vi.gan.quality import Judge, distance_name
from torch_vi.gan.run import Run
from torch_vi.gan.settings import MAY_CHANGE, Settings
from torch_vi.gan.team import Team
from torch_vi.gan.training import Training


@dataclass(frozen=True)
class Bench:
    """What all runs on the same data can share. Only rank 0 has a judge."""

    team: Team
    data: data.DataSet
    judge: Judge | None

    @classmethod
    def set_up(cls, settings: Settings, team: Team) -> "Bench":
        for package in ("tqdm", "torchvision", "torch.utils.tensorboard"):  # before any writing
            checks.optional_module(package, extra="gan")
        if settings.threads is not None:
            torch.set_num_threads(settings.threads)
        made: list[Bench] = []

        def first() -> None:  # it may download
            loaded = _load(settings)
            for note in (*loaded.notes, *cautions.about_data(loaded, settings)):
                print(note, file=sys.stderr)
            is_pretrained = settings.features == "pretrained"
            judge = Judge(
                loaded,
                kind=settings.features,
                count=settings.samples,
                weights=settings.feature_network if is_pretrained else settings.inception_weights,
                device=team.device,
                side=settings.feature_size,
                held_out=_held_out(settings, loaded),
            )
            made.append(cls(team, loaded, judge))

        team.by_first(first)
        return made[0] if made else cls(team, _load(settings), None)


def _load(settings: Settings) -> data.DataSet:
    return data.load(
        settings.data,
        image_size=settings.image_size,
        channels=settings.channels,
        root=settings.data_root,
        labels=settings.labels,
    )


def _held_out(settings: Settings, training: data.DataSet) -> data.DataSet | None:
    if settings.held_out is None:
        return None
    unseen = held_out.load(settings.held_out, training, settings.data_root)
    for note in unseen.notes:
        print(note, file=sys.stderr)
    return unseen


def train(
    settings: Settings,
    bench: Bench,
    folder: Path,
    *,
    resume: bool,
    title: str,
    data_changed: bool = False,
) -> files.RunRecord:
    """Nothing is written until every setting has been checked."""
    team = bench.team
    training = Training(settings, bench.data, team)
    evaluator = Evaluator(training, bench.judge) if bench.judge else None
    with ExitStack() as stack:

        def claim() -> tuple[dict[str, Any] | None, files.RunRecord]:
            stack.enter_context(files.locked(folder))
            check_free(folder, resume=resume)
            if not (folder / files.CHECKPOINT).exists():
                return None, files.RunRecord(model=models.fingerprint(settings.model))
            checkpoint = files.load_checkpoint(folder)
            check_same_run(settings, checkpoint["settings"], folder)
            result = files.load_result(folder)
            for caution in cautions.about_model(settings, result):
                print(caution, file=sys.stderr)
            if data_changed and settings.held_out:
                print(cautions.EARLIER_DATA, file=sys.stderr)
            return checkpoint, result

        checkpoint, result = team.by_first(claim)
        if checkpoint:
            training.load(checkpoint, data_changed=data_changed)
        team.by_first(lambda: _write_config(settings, folder / files.CONFIG))

        def done() -> int:
            return min(training.opt.operator_calls, settings.calls)

        shown = {"desc": title, "total": settings.calls, "initial": done(), "unit": " calls"}
        bar = stack.enter_context(progress_bar(extra="gan", disable=team.rank > 0, **shown))

        def show() -> None:
            if (distance := result.quality.get(distance_name(settings.features))) is not None:
                bar.set_postfix_str(f"distance {distance:.3f}", refresh=False)
            bar.update(done() - bar.n)

        Run(training, evaluator, folder, result).train(show)
    return result


def check_free(folder: Path, *, resume: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"--out must be a folder, but {folder} is a file")
    if files.holds_run(folder) and not resume:
        raise FileExistsError(
            f"{folder} already holds a run. Add --resume to go on with it, or give another --out"
        )


def check_same_run(settings: Settings, stored: dict[str, Any], folder: Path) -> None:
    try:
        settings.check_goes_on_from(stored)
    except ValueError as error:
        raise ValueError(
            f"cannot resume: {error}. {folder / files.CONFIG} has the run's settings. Only these "
            f"may change: {', '.join(MAY_CHANGE)}"
        ) from None


def _write_config(settings: Settings, path: Path) -> None:
    with suppress(ValueError, TypeError, FileNotFoundError):
        if Settings.from_dict(config.read(str(newest(path)))) == settings:
            return  # it may be the user's own file, with comments
    with replacing(path) as file:
        file.write(plain_yaml.dump(settings.to_dict()))
