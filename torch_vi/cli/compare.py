"""Compare methods on one GAN, over step sizes and seeds, at equal calls or in equal time."""

import argparse
import math
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch_vi._utils import checks
from torch_vi._utils.files import newest, replacing
from torch_vi.cli import config, runs
from torch_vi.cli.comparison import reports
from torch_vi.cli.comparison.plan import Plan, Trial
from torch_vi.cli.comparison.standings import Standings
from torch_vi.cli.hints import tensorboard_command
from torch_vi.gan import files, limits
from torch_vi.gan.health import Diverged
from torch_vi.gan.settings import Settings, with_labels_of
from torch_vi.gan.stopping import Stopped
from torch_vi.gan.team import assembled
from torch_vi.gan.training import Training

_SHIPPED = "compare"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    names = ", ".join(config.shipped(_SHIPPED))
    parser.add_argument("config", metavar="CONFIG", help=f"a YAML file, or one of: {names}")
    parser.add_argument(
        "changes", metavar="key=value", nargs="*", default=[], help='as calls=2000 "seeds=[0, 1]"'
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="default: runs/compare-CONFIG")
    parser.add_argument("--resume", action="store_true", help="has no effect: it always resumes")


def run(arguments: argparse.Namespace) -> None:
    out: Path = arguments.out or Path("runs", f"compare-{Path(arguments.config).stem}")
    plan = _plan(config.read(arguments.config, arguments.changes, subfolder=_SHIPPED), out)
    checks.optional_module("matplotlib", extra="gan")
    if out.exists() and not out.is_dir():
        raise FileExistsError(f"--out must be a folder, but {out} is a file")
    with assembled(plan.shared.device) as team:
        if team.size > 1:
            raise ValueError(
                "compare is not for torchrun. Start it twice, and the two share the runs"
            )
        bench = runs.Bench.set_up(plan.shared, team)
        _check_trials(plan, bench, out)
        for number, trial in enumerate(plan.trials, start=1):
            title = f"{number}/{len(plan.trials)} {trial}"
            try:
                # A run that diverges is a result. One that is in use is another process's.
                with suppress(Diverged, files.InUse):
                    if _outcome(trial, plan, out) is None:
                        runs.train(
                            trial.settings, bench, out / trial.path, resume=True, title=title
                        )
            except Stopped as stop:
                raise Stopped(f"{stop}. The same command goes on", stop.signal_number) from None
    _report(plan, bench, out)


def _plan(values: dict[str, Any], out: Path) -> Plan:
    """Within the limits, and with the classes of the runs that `out` holds already."""
    plan = Plan.from_dict(values)
    limits.check({"good_enough": plan.good_enough})
    begun = {t.path: _stored_config(out / t.path) for t in plan.trials}
    earlier = next(filter(None, begun.values()), {})
    for trial in plan.trials:
        limits.check(trial.settings.to_dict(), begun[trial.path] or earlier)
    limits.check(plan.shared.to_dict(), earlier)
    return Plan.from_dict(with_labels_of(earlier, values))


def _check_trials(plan: Plan, bench: runs.Bench, out: Path) -> None:
    """A mistake in the last method's options should not show only after hours."""
    for name, trial in {trial.name: trial for trial in plan.trials}.items():
        try:
            Training(trial.settings, bench.data, bench.team)
        except (ValueError, TypeError) as error:
            raise ValueError(f"in the method {name!r}: {error}") from None
    for trial in plan.trials:
        folder = out / trial.path
        if (folder / files.CHECKPOINT).exists():
            stored = Settings.from_dict(_stored_config(folder))
            runs.check_same_run(trial.settings, stored.to_dict(), folder)
            if files.load_result(folder).data != bench.data.fingerprint and _outcome(
                trial, plan, out
            ):
                raise ValueError(f"{folder} was trained on other data. Give another --out")
            if stored.calls > trial.settings.calls:
                raise ValueError(
                    f"{folder} has a budget of {stored.calls:,} calls, which would not be equal to "
                    f"{trial.settings.calls:,}. Give another --out"
                )
            if (stored.cpu_seconds or math.inf) > (trial.settings.cpu_seconds or math.inf):
                raise ValueError(f"{folder} was allowed more time. Give another --out")


def _stored_config(folder: Path) -> dict[str, Any]:
    """Empty unless the run has begun."""
    has_begun = (folder / files.CHECKPOINT).exists()
    return config.read(str(newest(folder / files.CONFIG))) if has_begun else {}


def _outcome(trial: Trial, plan: Plan, out: Path) -> files.RunRecord | None:
    """The trial's result, if its run has ended and was measured as the plan asks."""
    result = files.load_result(out / trial.path)
    if result.status != "finished":
        return result if result.status == "diverged" else None
    asked = trial.settings
    how = (result.features, result.samples, result.judge)
    is_current = how == (asked.features, asked.samples, asked.of_judge())
    is_spent = result.calls >= asked.calls or result.cpu_seconds >= (asked.cpu_seconds or math.inf)
    return result if is_current and is_spent and plan.metric in result.quality else None


def _report(plan: Plan, bench: runs.Bench, out: Path) -> None:
    outcomes = [(trial, _outcome(trial, plan, out)) for trial in plan.trials]
    ended = [(trial, result) for trial, result in outcomes if result is not None]
    if busy := len(outcomes) - len(ended):
        print(
            f"Another process has {busy} of the runs, and will write the report.", file=sys.stderr
        )
        return
    assert bench.judge is not None
    standings = Standings(plan, ended, bench.judge.describe(plan.metric))
    table = reports.as_markdown(standings)
    written = {
        files.TABLE: table.encode(),
        "results.csv": reports.as_csv(standings).encode("utf-8-sig"),
        files.PLOT: reports.as_png(standings),
    }
    with files.locked(out, wait=True):
        for name, content in written.items():
            with replacing(out / name) as file:
                file.write(content)
    print(
        f"{table}\nWrote {', '.join(newest(out / name).name for name in written)} to {out}\n"
        f"To see the curves: {tensorboard_command(out)}"
    )
