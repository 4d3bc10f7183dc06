import csv
import json
from statistics import median

import pytest
from PIL import Image

import torch_vi as vi
from tests.cli.commands import assert_same_state
from torch_vi.cli import config, main
from torch_vi.cli.comparison import reports
from torch_vi.cli.comparison.plan import Plan
from torch_vi.cli.comparison.standings import Standings
from torch_vi.gan import files

SHARED = ["data=ring", "width=8", "calls=12", "samples=30", "gap_steps=0"]
CONFIG = (
    "\n".join(word.replace("=", ": ") for word in SHARED)
    + r"""
seeds: [0, 1]
step_sizes: [1e-2, 1e30]
methods:
  torch-adam-simultaneous: {step_sizes: [1e-3]}
  "=<b>$\\x$|ours": {method: extra-adam}
"""
)


def compare(folder, *words):
    (folder / "plan.yaml").write_text(CONFIG)
    return main(["compare", str(folder / "plan.yaml"), "--out", str(folder / "out"), *words])


def rows(folder):
    with (folder / "out/results.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    assert compare(folder) == 0
    return folder


def test_each_run_has_equal_calls_a_row_and_its_own_events(done):
    assert [row["status"] for row in rows(done)] == ["finished", "finished", "diverged"] * 2
    assert {row["calls"] for row in rows(done) if row["status"] == "finished"} == {"12"}
    assert len({path.parent for path in done.glob("out/*/*/*/events*")}) == 6
    assert Image.open(done / "out/plot.png").size == (900, 450)
    values = [float(row["frechet_distance"]) for row in rows(done) if row["step_size"] == "0.01"]
    assert f"| {median(values):.3g} " in (done / "out/table.md").read_text()


def test_a_trial_is_the_run_that_train_would_make(done, tmp_path):
    (tmp_path / "empty.yaml").write_text("seed: 1")
    words = [*SHARED, "optimizer.lr=1e-2", "--out", str(tmp_path / "run")]
    assert main(["train", str(tmp_path / "empty.yaml"), *words]) == 0
    assert_same_state(tmp_path / "run", done / "out/b-x-ours/lr=0.01/seed=1")


def test_a_methods_name_stays_text(done):
    assert rows(done)[1]["name"].startswith("'=")
    assert r"=\<b\>\$\\x\$\|ours" in (done / "out/table.md").read_text()


def test_it_resumes_and_repeats_nothing(done, tmp_path, capsys):
    assert compare(tmp_path, "seeds=[0]", "calls=6") == 0
    with files.locked(tmp_path / "out/b-x-ours/lr=0.01/seed=1"):
        assert compare(tmp_path) == 0
    assert "Another process has 1 of the runs" in capsys.readouterr().err
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/*/*/*/checkpoint.pt")}
    assert compare(tmp_path) == 0
    assert written == {path: path.stat().st_mtime_ns for path in written}
    assert [r["frechet_distance"] for r in rows(tmp_path)] == [
        r["frechet_distance"] for r in rows(done)
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("calls=6", "would not be equal"),
        ("width=4", "width is 4, but the run began with 8"),
        ("data=grid", "other data"),
        ("sedes=[1]", "Did you mean 'seeds'"),
        ("seed=1", "takes seeds"),
        ("seeds=[1, 1]", "twice"),
        ("step_sizes=1e-3", "must be a list"),
        ("optimizer.lr=1", "takes step_sizes"),
        ("metric=fid", "unknown metric"),
        ("methods=[extra-adan]", "Did you mean 'extra-adam'"),
        ("methods={a: {calls: 5}}", "calls must be the same for all"),
        ("methods={a b: {}, a-b: {}}", "would share a folder"),
        ("methods={..: {}}", "letter or digit"),
        ("methods={extra-adam: {}, extra-sgd: {optimizer.betas: [0, 0]}}", "'extra-sgd'"),
    ],
)
def test_a_wrong_plan_is_named_before_anything_runs(change, message, done, capsys):
    before = sorted(done.rglob("*"))
    assert compare(done, change) == 2
    assert message in capsys.readouterr().err
    assert sorted(done.rglob("*")) == before


@pytest.mark.parametrize(("metric", "sign"), [("mode_error", 1), ("recall_pixels", -1)])
def test_the_table_gives_the_best_median_and_the_step_sizes_that_work(metric, sign):
    values = {1: [3, 2, 9], 2: [1, 2, None], 3: [1, None, None], 4: [4, 4, 1], 5: [5, 5, 5]}
    plan = Plan.from_dict({"methods": ["extra-adam"], "step_sizes": list(values), "metric": metric})
    runs = []
    for trial in plan.trials:
        value = values[trial.step_size][trial.settings.seed]
        quality = {metric: (value or 1) ** sign}
        runs.append((trial, files.RunRecord("finished" if value else "diverged", 1, 7, 6, quality)))
    summary = reports.as_markdown(Standings(plan, runs, "Quality")).splitlines()[5]
    _, best, _, *rest = (cell.strip() for cell in summary.strip("|").split("|"))
    assert [float(best), *rest] == [2**sign, "2", "1 to 2, 4", "7", "6"]


def test_a_methods_own_settings_are_laid_over_the_shared_ones():
    shared = {"method": "extra-adam", "optimizer": {"lookahead": {"every": 10, "weight": 0.4}}}
    methods = {"same-sample-seg": None, "slower": {"optimizer.lookahead.every": 20}}
    plan = Plan.from_dict({**shared, "methods": methods, "step_sizes": [1], "seeds": [0]})
    assert [(t.settings.method, t.settings.optimizer["lookahead"]) for t in plan.trials] == [
        ("same-sample-seg", {"every": 10, "weight": 0.4}),
        ("extra-adam", {"every": 20, "weight": 0.4}),
    ]


def test_a_method_that_gives_up_is_a_result_too(tmp_path, monkeypatch):
    def give_up(*_):
        raise vi.OperatorError("the step size has shrunk to nothing")

    monkeypatch.setattr(vi.GoldenRatio, "_phases", give_up)
    assert compare(tmp_path, "methods=[golden-ratio, extra-adam]", "step_sizes=[1e-3]") == 0
    assert [row["status"] for row in rows(tmp_path)] == ["diverged", "finished"] * 2


OF_THE_METHOD = ("method", "optimizer", "generator", "discriminator", "critic_steps")


@pytest.mark.parametrize("name", config.shipped("compare"))
def test_a_shipped_comparison_tunes_adam_at_least_as_much(name):
    trials = Plan.from_dict(config.read(name, subfolder="compare")).trials
    methods = [trial.settings.method for trial in trials]
    assert methods.count("torch-adam-alternating") == max(map(methods.count, methods))
    games = {method: set() for method in methods}
    for trial in trials:
        settings = trial.settings.to_dict()
        game = {key: value for key, value in settings.items() if key not in OF_THE_METHOD}
        games[trial.settings.method].add(json.dumps(game))
    assert all(own == games["torch-adam-alternating"] for own in games.values())


def test_in_equal_time_a_dearer_method_makes_fewer_calls(tmp_path, capsys):
    methods = "methods={small: {method: extra-adam}, large: {method: extra-adam, width: 1024}}"
    words = [methods, "seeds=[0]", "step_sizes=[1e-4]", "calls=1e6"]
    assert compare(tmp_path, *words, "cpu_seconds=0.3") == 0
    assert "after 0.3 CPU seconds" in capsys.readouterr().out
    small, large = first = rows(tmp_path)
    assert int(small["calls"]) > 2 * int(large["calls"])
    assert all(0.3 <= float(row["cpu_seconds"]) < 1 for row in first)
    assert compare(tmp_path, *words, "cpu_seconds=0.3") == 0
    assert rows(tmp_path) == first
    assert compare(tmp_path, *words, "cpu_seconds=0.1") == 2
    assert "was allowed more time" in capsys.readouterr().err
