"""Every example runs, at a small size, and its numbers show what it is there to show."""

import math
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from tests.ecosystem.two_processes import CAN_SHARD, NO_SHARDS, SHARDED_EXAMPLE, TORCHRUN

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(request, tmp_path, monkeypatch, capsys):
    """Runs the example that the test is named after, and gives what it printed."""
    (script,) = EXAMPLES.glob(f"*/{request.node.name.removeprefix('test_')}.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    plt.switch_backend("agg")

    def run(arguments="", *more):
        monkeypatch.setattr(sys, "argv", [str(script), *arguments.split(), *more])
        sys.stdout.reconfigure(encoding="ascii")  # no example may depend on a Unicode console
        runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    yield run
    torch.set_default_dtype(torch.float32)
    sys.modules.pop("experiment", None)
    plt.close("all")


def numbers(text):
    return [float(word) for word in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", text)]


def after(label, printed):
    """The numbers on the rest of the first line that begins with the label."""
    return numbers(re.search(f"(?m)^ *{re.escape(label)}(.*)", printed)[1])


def is_half_way(mean, target):
    """From a generator's start near 0, which is as far as a short run gets."""
    return math.dist(mean, target) < math.hypot(*target) / 2


def test_none_is_left_out():
    scripts = {path.stem for path in EXAMPLES.glob("*/*.py")} - {"experiment"}
    assert [name for name in scripts if f"test_{name}" not in globals()] == []


def test_bilinear_spiral(run):
    """An iteration multiplies the distance by |1 + iγ|, or by |1 + iγ − γ²|."""
    printed = run()
    assert after("descent-ascent", printed) == pytest.approx([abs(1 + 0.3j) ** 240], rel=0.02)
    assert after("extragradient", printed) == pytest.approx([abs(0.91 + 0.3j) ** 120], rel=0.02)
    assert after("operator extrapolation", printed) < after("accelerated", printed) < [0.01]


def test_matrix_game(run):
    value, gap = after("value", run())
    torch.manual_seed(0)
    A = torch.rand(100, 150, dtype=torch.float64).numpy()
    assert abs(value + 1 / linprog(-np.ones(100), A.T, np.ones(150)).fun) <= gap
    assert gap <= np.log(100 * 150) / 2000  # Nemirovski's bound, for L = 1


def test_traffic_assignment(run):
    printed = run("arcs=20 lipschitz=2 iterations=60")
    assert after("| operator extrapolation", printed)[0] < 0.002
    assert after("| dual extrapolation", printed)[0] < 0.002
    assert after("| block operator extrapolation", printed)[0] < 0.6


def test_signal_estimation(run):
    hinge = "{link: hinge, least: 0.1, radius: 100, batch_size: 1000, label_noise: 0.1, skew: 3}"
    printed = run("size=5 calls=16 runs=1", f"cases=[{hinge}]")
    *_, plain, cautious, same_steps, first, second, third, fourth = after("| hinge", printed)
    assert max(first, second, third, fourth) < same_steps < plain < cautious < 1


def test_lorentz_cone(run):
    printed = run("size=10 iterations=[30] horizons=[30]")
    gap, _, bound, _ = after("| AMP with a horizon | 30", printed)
    assert 0 <= gap <= bound < 0.01
    for row in ("| AMP | 30", "| extragradient | 60"):
        assert after(row, printed)[-1] < 1e-3  # the residual


def test_multiplayer_game(run):
    accelerated, plain = after("| 3", run("players=[3] options=5 iterations=50"))
    assert 0 <= accelerated < plain / 2 < 0.02


def test_randomized_game(run):
    printed = run("size=10 trial=2 iterations=[100] runs=2")
    first_gap = after("L =", printed)[-1]
    for row in ("| by the theorem | 100", "| tuned | 100"):
        accelerated, _, plain, _ = after(row, printed)
        assert 0 < accelerated < min(plain, first_gap / 4)
        assert plain < 0.7 * first_gap


def test_sliding(run):
    printed = run("size=5 gaps=[0.2]")
    plain, accelerated, sliding = (
        after(f"| 0.2 | {name}", printed)[1] for name in ("extragradient", "AMP", "sliding")
    )
    assert ">" not in printed  # all have reached the gap
    assert 5 * max(accelerated, sliding) < plain  # in evaluations of ∇G


def test_block_mirror_prox(run):
    printed = run("iterations=100 runs=1 powers=[0] first_steps=[0.003,0.3]")
    one, four, sixteen = (after(f"| {blocks} |", printed)[0] for blocks in (1, 4, 16))
    assert one < four < sixteen < 16  # the first error is above 32
    assert one < 0.1
    short_steps, long_steps = after("| 0 |", printed)
    assert 0 < long_steps < short_steps / 2


def test_worst_group(run):
    printed = run("iterations=30 runs=1")
    mean, equal, worst = (after(f"| {name}", printed) for name in ("mean", "groups", "worst group"))
    assert worst[0] < equal[0] < mean[0]  # the worst loss
    assert worst[1] > mean[1] + 0.5  # the worst accuracy


def test_constrained_training(run):
    printed = run("limits=[0.1,0.3]")
    strict, mild = (after(f"| {limit}", printed) for limit in (0.1, 0.3))
    assert printed.count("| converged") == 2
    assert (strict[0], mild[0]) == (0.1, 0.3)
    assert strict[1] > mild[1] > 0  # the multipliers
    assert strict[2] < mild[2]  # the cases missed


def test_poker(run):
    pytest.importorskip("pyspiel")
    printed = run()
    assert after("The first player can expect", printed) == [-0.0856]  # Leduc poker's known value
    assert after("Against players who never mix", printed)[0] > 1


def test_learning_payoffs(run):
    printed = run("games=200 steps=12")
    (first_loss, first_error), (loss, error) = after("| 0", printed), after("| 12", printed)
    assert first_loss == pytest.approx(np.log(3), abs=0.01)  # equal stakes give uniform play
    assert loss < 0.9 * first_loss
    assert error < first_error / 2


def test_portfolio_layer(run):
    printed = run("--steps 10")
    (untrained, _), (trained, equal_shares) = after("step 1:", printed), after("step 10:", printed)
    assert max(untrained, equal_shares) < 0.2 < 0.5 < trained < 1  # no return is above 1


def test_ring(run):
    assert Path(run("--iterations 350").split()[-1]).exists()
    real, fake = (np.array(dots.get_offsets()) for dots in plt.gca().collections)
    assert np.median(np.hypot(*real.T)) == pytest.approx(2, abs=0.05)
    assert 1 < np.median(np.hypot(*fake.T)) < 3  # they begin near 0


def test_adam_loop(run):
    assert after("generated", run("--batches 1000"))[:2] == pytest.approx([1, 0.5], abs=0.05)


def test_stabilized_loop(run):
    assert numbers(run("--steps 120"))[0] > 70  # of 100 samples, where chance gives 10


@pytest.mark.filterwarnings("ignore:::lightning")
def test_with_lightning(run):
    printed = run("--epochs 10")
    assert is_half_way(after("generated", printed)[:2], after("real", printed)[:2])


@pytest.mark.skipif(not CAN_SHARD, reason=NO_SHARDS)
def test_distributed(tmp_path):
    script, *options = SHARDED_EXAMPLE
    command = [*TORCHRUN, EXAMPLES.parent / script, *options, "--iterations=120"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stdout.count("generated mean") == 1
    assert is_half_way(after("generated mean", done.stdout)[:2], [1, 1])
    assert (tmp_path / "runs/distributed/checkpoint/.metadata").exists()
