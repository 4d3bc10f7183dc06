"""A run that a release wrote can be sampled, and goes on as it did in that release.

Each folder in stored/ is a run after 14 calls, with its networks after 40. The latter were made on
one kind of CPU, so they are compared to rounding.
"""

import shutil
from pathlib import Path

import pytest
import torch

from tests.cli.commands import assert_same_state, checkpoint, train
from torch_vi.cli import main
from torch_vi.gan.files import CHECKPOINT_VERSION

STORED = Path(__file__).parent / "stored"


def assert_ends_as_stored(folder, stored):
    for key, expected in torch.load(stored / "after_40_calls.pt", weights_only=True).items():
        torch.testing.assert_close(checkpoint(folder)[key], expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("version", range(1, CHECKPOINT_VERSION + 1))
def test_a_stored_run_is_sampled_and_resumed(version, tmp_path):
    shutil.copytree(STORED / f"run-{version}", tmp_path, dirs_exist_ok=True)
    assert main(["sample", str(tmp_path), "--out", str(tmp_path / "x.npy")]) == 0
    words = ["calls=40", "samples=50", "--out", str(tmp_path), "--resume"]
    assert main(["train", str(tmp_path / "config.yaml"), *words]) == 0
    assert_ends_as_stored(tmp_path, STORED / f"run-{version}")


def test_a_run_of_format_1_is_resumed_by_the_name_that_began_it(tmp_path):
    shutil.copytree(STORED / "run-1", tmp_path, dirs_exist_ok=True)
    as_then = ["width=4", "latent_dim=2", "--resume"]
    assert train(tmp_path, *as_then, "calls=20") == train(tmp_path, *as_then) == 0
    assert_ends_as_stored(tmp_path, STORED / "run-1")


@pytest.mark.parametrize("changes", [[], ["optimizer.lr=1e-3"], ["method=extragradient"]])
def test_a_run_from_before_auto_is_resumed_by_the_name_that_began_it(changes, tmp_path):
    assert train(tmp_path / "whole", *changes, name="digits-tuned") == 0
    assert train(tmp_path / "cut", *changes, "calls=20", name="digits-tuned") == 0
    assert train(tmp_path / "cut", *changes, "--resume") == 0
    assert_same_state(tmp_path / "whole", tmp_path / "cut")


@pytest.mark.parametrize(
    ("name", "then", "changes"),
    [
        ("fashion-mnist", "fashion-mnist-dcgan", []),
        ("images", "images-tuned", []),
        ("images", "images-tuned", ["method=auto", "optimizer.base=null"]),
    ],
)
def test_a_run_of_a_dcgan_is_resumed_by_the_name_that_began_it(name, then, changes, tmp_path):
    words = [*changes, "data=digits", "image_size=8", "width=2", "features=pixels", "gap_steps=0"]
    assert train(tmp_path, *words, "calls=2", name=then) == 0
    torch.save(checkpoint(tmp_path) | {"first_version": 2}, tmp_path / "checkpoint.pt")
    assert train(tmp_path, *words, "calls=4", "--resume", name=name) == 0
    assert checkpoint(tmp_path)["settings"]["model"] == "dcgan"


def test_a_run_of_images_from_before_the_penalty_is_resumed_by_that_name(tmp_path):
    words = ["data=digits", "image_size=8", "width=2", "gap_steps=0"]
    assert train(tmp_path / "whole", *words, "calls=8", name="images-plain") == 0
    assert train(tmp_path / "cut", *words, "calls=4", name="images-plain") == 0
    torch.save(checkpoint(tmp_path / "cut") | {"first_version": 3}, tmp_path / "cut/checkpoint.pt")
    assert train(tmp_path / "cut", *words, "calls=8", "--resume", name="images") == 0
    whole, cut = (checkpoint(tmp_path / run)["generator"] for run in ("whole", "cut"))
    torch.testing.assert_close(cut, whole, rtol=0, atol=0)


def test_an_option_of_the_first_edition_still_goes_with_images(tmp_path):
    words = ["data=digits", "image_size=8", "calls=2", "method=auto", "optimizer.max_side=8"]
    assert train(tmp_path, *words, name="images") == 0
    assert checkpoint(tmp_path)["optimizer"]["param_groups"][0]["max_side"] == 8


def test_a_run_from_before_the_editions_is_resumed_by_the_name_that_began_it(tmp_path):
    assert train(tmp_path / "whole") == train(tmp_path / "cut", "calls=20") == 0
    stored = checkpoint(tmp_path / "cut")
    assert stored["settings"]["optimizer"].pop("edition") == 1
    torch.save(stored, tmp_path / "cut" / "checkpoint.pt")
    assert train(tmp_path / "cut", "--resume") == 0
    assert_same_state(tmp_path / "whole", tmp_path / "cut")


@pytest.mark.parametrize("name", ["fashion-mnist", "images"])
def test_a_command_with_another_model_gets_no_penalty_that_its_critic_may_refuse(name, tmp_path):
    words = ["data=digits", "model=mlp", "calls=2", "features=pixels"]
    assert train(tmp_path, *words, name=name) == 0
    assert checkpoint(tmp_path)["settings"]["r1"] == 0


def test_a_command_that_tunes_the_method_keeps_its_meaning(tmp_path, capsys):
    assert train(tmp_path / "then", "optimizer.optimism=0.5", name="digits-tuned") == 0
    assert train(tmp_path / "now", "optimizer.optimism=0.5") == 0
    assert "starts from the config digits-tuned" in capsys.readouterr().err
    assert_same_state(tmp_path / "then", tmp_path / "now")

    assert train(tmp_path / "auto", "method=auto", "optimizer.lr=1e-3") == 0
    groups = checkpoint(tmp_path / "auto")["optimizer"]["param_groups"]
    assert [(g["base"], g["lr"], g["adversary"]) for g in groups] == [
        ("auto", 1e-3, False),
        ("auto", 1e-3, True),
    ]
