"""No number in a config is without a limit."""

import dataclasses
from pathlib import Path

import pytest
import torch

from tests.cli.commands import checkpoint, train
from torch_vi.cli import main
from torch_vi.gan import limits
from torch_vi.gan.settings import Settings

NUMBERS = [
    f.name for f in dataclasses.fields(Settings) if f.type in (int, float, int | None, float | None)
]
INNER = ["model_options.depth", "discriminator.steps", "optimizer.lookahead.every"]


@pytest.mark.parametrize("key", NUMBERS + INNER)
def test_a_huge_number_is_refused_before_anything_is_written(key, tmp_path, capsys):
    assert train(tmp_path / "run", f"{key}={2 * 10**18}") == 2
    assert key in capsys.readouterr().err
    assert train(tmp_path / "run", f"{key}={10**400}") == 2
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "words", ["optimizer.lr=1e39", "optimizer.betas=[0,-1e39]", "samples=1e6 latent_dim=2000"]
)
def test_so_is_one_in_a_list_or_a_product(words, tmp_path, capsys):
    assert train(tmp_path / "run", *words.split()) == 2
    assert "its limit is" in capsys.readouterr().err


@pytest.mark.parametrize(
    "change",
    ["samples=1e9", "step_sizes=[1e39]", "methods={auto: {width: 1e9}}", f"seeds={[*range(1001)]}"],
    ids=lambda change: change[:7],
)
def test_a_comparison_has_the_same_limits(change, tmp_path, capsys):
    assert main(["compare", "digits", change, "--out", str(tmp_path / "out")]) == 2
    assert "its limit is" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_each_limit_is_allowed_and_documented():
    docs = (Path(__file__).parents[2] / "docs/training.md").read_text(encoding="utf-8")
    rows = docs.partition("### Limits")[2].partition("\n## ")[0].splitlines()
    for key, most in limits.MOST.items():
        limits.check({key: most})
        assert any(f"`{key}`" in row and f"| {most:,} |" in row for row in rows), key


def test_a_stored_run_keeps_a_number_past_its_limit(tmp_path):
    assert train(tmp_path, "calls=2") == 0
    stored = checkpoint(tmp_path)
    stored["settings"]["augment_ramp"] = 10**15
    torch.save(stored, tmp_path / "checkpoint.pt")
    assert main(["sample", str(tmp_path), "--out", str(tmp_path / "x.npy")]) == 0
    assert train(tmp_path, "calls=4", "augment_ramp=1e15", "--resume") == 0
