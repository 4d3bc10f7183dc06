"""Train a GAN."""

import argparse
import itertools
import sys
import time
from pathlib import Path
from typing import Any

from torch_vi._utils.files import newest
from torch_vi.cli import config, runs
from torch_vi.cli.hints import command_line, tensorboard_command
from torch_vi.gan import cautions, files, limits
from torch_vi.gan.quality import Judge, distance_name
from torch_vi.gan.settings import Settings, with_labels_of
from torch_vi.gan.stopping import Stopped
from torch_vi.gan.team import assembled

_OF_THE_METHOD = ("method", "optimizer", "generator", "discriminator")
_EARLIER = {
    ("digits", 1, False): "digits-seg",
    ("fashion-mnist", 2, True): "fashion-mnist-dcgan",
    ("images", 2, True): "images-tuned",
    ("images", 3, True): "images-plain",
}
"""What a name meant for a run of an earlier format, by whether its method is auto."""
_WITHOUT_PENALTY = {"fashion-mnist": "fashion-mnist-dcgan", "images": "images-plain"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    names = ", ".join(config.shipped())
    parser.add_argument("config", metavar="CONFIG", help=f"a YAML file, or one of: {names}")
    parser.add_argument(
        "changes", metavar="key=value", nargs="*", default=[], help="as seed=1 optimizer.lr=2e-4"
    )
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="the run's folder (default: a new one in runs/)"
    )
    parser.add_argument(
        "--resume", action="store_true", help="go on from the checkpoint in DIR, if it has one"
    )
    parser.add_argument(
        "--data-changed", action="store_true", help="resume although the data is not the same"
    )


def run(arguments: argparse.Namespace) -> None:
    start = time.perf_counter()
    settings = _settings(arguments)
    with assembled(settings.device) as team:
        folder = team.by_first(lambda: _folder(arguments))
        bench = runs.Bench.set_up(settings, team)
        try:
            result = runs.train(
                settings,
                bench,
                folder,
                resume=arguments.resume,
                title=settings.method,
                data_changed=arguments.data_changed,
            )
        except Stopped as stop:
            command = _resuming_command(folder, team.size)
            raise Stopped(f"{stop}. To go on: {command}", stop.signal_number) from None
    seconds = time.perf_counter() - start
    if bench.judge:
        for caution in cautions.about_average(settings, result):
            print(caution, file=sys.stderr)
        print(
            f"Trained with {result.calls:,} operator calls, in {seconds:.0f} s.\n"
            f"Real and generated samples: {newest(folder / files.PICTURE)}\n"
            f"{_quality(result.quality, bench.judge, settings)}\n"
            f"To see the curves: {tensorboard_command(folder)}"
        )


def _settings(arguments: argparse.Namespace) -> Settings:
    goes_on = arguments.resume and arguments.out and (arguments.out / files.CHECKPOINT).exists()
    checkpoint = files.load_checkpoint(arguments.out) if goes_on else {}
    stored = checkpoint.get("settings", {})
    values = config.read(_recipe(arguments, checkpoint), arguments.changes)
    settings = Settings.from_dict(with_labels_of(stored, values))
    limits.check(settings.to_dict(), stored)
    return settings


def _recipe(arguments: argparse.Namespace, checkpoint: dict[str, Any]) -> str:
    """Other networks keep the recipe without penalties, since their critic may have BatchNorm."""
    name = _config_name(arguments, checkpoint)
    model = dict(map(config.parse_change, arguments.changes)).get("model")
    if name not in _WITHOUT_PENALTY or Path(name).is_file():
        return name
    if model in (None, config.read(name)["model"]):
        return name
    plain = _WITHOUT_PENALTY[name]
    print(f"The command changes the model, so it starts from {plain}.", file=sys.stderr)
    return plain


def _config_name(arguments: argparse.Namespace, checkpoint: dict[str, Any]) -> str:
    """NAME-tuned is what NAME was before it took `AutoMinMax`, and older commands still mean it."""
    name: str = arguments.config
    tuned = f"{name}-tuned"
    if tuned not in config.shipped() or Path(name).is_file():
        return name
    if checkpoint:
        is_auto = checkpoint["settings"]["method"] == "auto"
        earlier = _EARLIER.get((name, checkpoint["first_version"], is_auto))
        return earlier or (name if is_auto else tuned)
    changes = dict(map(config.parse_change, arguments.changes))
    keys = {key.partition(".")[0] for key in changes}
    if changes.get("method") == "auto" or keys.isdisjoint(_OF_THE_METHOD):
        return name
    print(
        f"The command changes the method or its options, so it starts from the config {tuned}. "
        "To give them to AutoMinMax, add method=auto.",
        file=sys.stderr,
    )
    return tuned


def _folder(arguments: argparse.Namespace) -> Path:
    folder: Path | None = arguments.out
    if folder is None:
        if arguments.resume:
            raise ValueError("--resume needs --out DIR, the folder of the run to go on with")
        name = Path(arguments.config).stem
        names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
        return next(path for path in (Path("runs", n) for n in names) if not path.exists())
    runs.check_free(folder, resume=arguments.resume)
    if arguments.resume and not (folder / files.CHECKPOINT).exists():
        print(f"{folder} holds no checkpoint, so the run starts at its beginning.", file=sys.stderr)
    return folder


def _resuming_command(folder: Path, processes: int) -> str:
    program = "torch-vi" if processes == 1 else f"torchrun --nproc-per-node {processes} -m torch_vi"
    words = command_line("train", newest(folder / files.CONFIG), "--out", folder, "--resume")
    return f"{program} {words}"


def _quality(quality: dict[str, float], judge: Judge, settings: Settings) -> str:
    kind = settings.features
    distance = "FID" if kind == "inception" else "Fréchet distance"
    unseen = ""
    if settings.held_out:
        unseen = f". To the held-out data: {distance} {quality['held_out_distance']:.3f}"
    return (
        f"The samples lie {quality['novelty']:.2f} times as far from the training data as unseen "
        f"data does, and {quality['copies']:.1%} of them are copies.\n"
        f"Modes covered: {quality['modes_covered']} of {judge.mode_count} {judge.mode_kind}. "
        f"The rarest has {quality['rarest_class']:.1%} of the samples.\n"
        f"Quality of {settings.samples:,} samples: {distance} {quality[distance_name(kind)]:.3f} "
        f"on {judge.feature_kind}, precision {quality[f'precision_{kind}']:.2f}, "
        f"recall {quality[f'recall_{kind}']:.2f}{unseen}"
    )
