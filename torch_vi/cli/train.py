"""Train a GAN."""

import argparse
import itertools
import shlex
import shutil
import sys
import time
from pathlib import Path
from typing import Any

from torch_vi import _checks
from torch_vi._files import replacing
from torch_vi.cli import config
from torch_vi.gan import files
from torch_vi.gan.settings import Settings
from torch_vi.gan.training import JUDGED_SAMPLES, Training

_MAY_CHANGE_ON_RESUME = ("calls", "log_every", "evaluate_every", "threads")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    names = ", ".join(config.shipped())
    parser.add_argument("config", metavar="CONFIG", help=f"a YAML file, or one of: {names}")
    parser.add_argument(
        "changes", metavar="key=value", nargs="*", default=[], help="as seed=1 optimizer.lr=2e-4"
    )
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="the run's folder (default: a new one in runs/)"
    )
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")


def run(arguments: argparse.Namespace) -> None:
    start = time.perf_counter()
    settings = Settings.from_dict(config.read(arguments.config, arguments.changes))
    folder = _folder(arguments)
    has_checkpoint = arguments.resume and (folder / files.CHECKPOINT).exists()
    for package in ("tqdm", "torchvision", "torch.utils.tensorboard"):  # before anything is written
        _checks.optional_module(package, extra="gan")
    training = Training(settings)
    if has_checkpoint:
        checkpoint = files.load_checkpoint(folder)
        _check_same_run(settings, checkpoint["settings"], folder)
        training.resume(checkpoint)

    progress_bar = _checks.optional_module("tqdm", extra="gan").tqdm
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / files.CONFIG) as file:
        file.write(config.to_yaml(settings.to_dict()))
    with progress_bar(
        desc=settings.method,
        total=settings.calls,
        initial=min(training.opt.operator_calls, settings.calls),
        unit=" calls",
        mininterval=0.2 if sys.stderr.isatty() else 10,  # a log file gets every redraw
    ) as bar:
        for _ in training.run(folder):
            if training.quality is not None:
                bar.set_postfix_str(f"distance {training.quality.frechet_distance:.3f}", False)
            bar.update(min(training.opt.operator_calls, settings.calls) - bar.n)
    _report(training, folder, time.perf_counter() - start)


def _folder(arguments: argparse.Namespace) -> Path:
    folder: Path | None = arguments.out
    if folder is None:
        if arguments.resume:
            raise ValueError("--resume needs --out DIR, the folder of the run to go on with")
        name = Path(arguments.config).stem
        names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
        return next(path for path in (Path("runs", n) for n in names) if not path.exists())
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"--out must be a folder, but {folder} is a file")
    if files.holds_run(folder) and not arguments.resume:
        raise FileExistsError(
            f"{folder} already holds a run. Add --resume to go on with it, or give another --out"
        )
    if arguments.resume and not files.holds_run(folder):
        raise FileNotFoundError(f"{folder} holds no run to resume. Leave out --resume to start one")
    return folder


def _check_same_run(settings: Settings, stored: dict[str, Any], folder: Path) -> None:
    before = Settings.from_dict(stored).to_dict()
    for key, value in settings.to_dict().items():
        if key not in _MAY_CHANGE_ON_RESUME and value != before[key]:
            raise ValueError(
                f"cannot resume: {key} is {value!r}, but the run began with {before[key]!r}. Give "
                f"{folder / files.CONFIG} as the config. Only {', '.join(_MAY_CHANGE_ON_RESUME)} "
                "may change"
            )


def _report(training: Training, folder: Path, seconds: float) -> None:
    quality = training.quality
    assert quality is not None  # a run ends with an evaluation
    print(
        f"Trained with {training.opt.operator_calls:,} operator calls, in {seconds:.0f} s.\n"
        f"Real and generated images: {folder / files.PICTURE}\n"
        f"Quality of {JUDGED_SAMPLES:,} samples: Fréchet distance {quality.frechet_distance:.3f} "
        f"on pixels, rarest class {quality.rarest_class:.1%}\n"
        f"To see the curves: {_tensorboard()} --logdir {shlex.quote(str(folder))}"
    )


def _tensorboard() -> str:
    """The command as it has to be typed, also when the virtual environment is not active."""
    beside_python = Path(sys.executable).with_name("tensorboard")
    if shutil.which("tensorboard") or not beside_python.exists():
        return "tensorboard"
    is_below = beside_python.is_relative_to(Path.cwd())
    return shlex.quote(str(beside_python.relative_to(Path.cwd()) if is_below else beside_python))
