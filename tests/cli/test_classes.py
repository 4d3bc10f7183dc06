"""Conditional runs, and the measures of what a run has learned by heart."""

import json
import shutil
import unicodedata

import numpy as np
import pytest
import torch
from PIL import Image

from tests.cli.commands import assert_same_state, checkpoint, train
from torch_vi.cli import main
from torch_vi.gan import data, files

RED, BLUE = "007", unicodedata.normalize("NFD", "é <b> $x, y")
FOR_FOLDER = ["batch_size=8", "conditional=true", "ema=power"]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Three quarters of the photos are red, and the run has learned them."""
    home = tmp_path_factory.mktemp("classes")
    for number in range(16):
        name, colour = (RED, (250, number, 0)) if number % 4 else (BLUE, (0, number, 250))
        (home / "photos" / name).mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (2, 2), colour).save(home / "photos" / name / f"{number}.png")
    assert train(home / "run", f"data={home}/photos", *FOR_FOLDER, "calls=400") == 0
    return home


def sample(folder, *words):
    return main(["sample", str(folder), "--count", "400", "--out", str(folder / "x.npy"), *words])


@pytest.mark.parametrize(
    ("words", "expected"),
    [([], 0.75), (["--class", RED], 1), (["--class", unicodedata.normalize("NFC", BLUE)], 0)],
)
def test_samples_are_of_the_class_asked_for_or_of_all_as_in_the_data(words, expected, home):
    assert sample(home / "run", *words) == 0
    red, _, blue = np.load(home / "run/x.npy").mean((2, 3)).T
    assert (red > blue).mean() == pytest.approx(expected, abs=0.05)


def test_a_wrong_class_is_explained(home, tmp_path, capsys):
    assert sample(home / "run", "--class", "7") == 2
    assert f"unknown class '7'. The run has: {RED!r}, {BLUE!r}" in capsys.readouterr().err
    assert train(tmp_path / "plain", "calls=2") == 0
    assert sample(tmp_path / "plain", "--class", "7") == 2
    assert "Train with conditional=true" in capsys.readouterr().err
    assert train(tmp_path / "flat", f"data={home}/photos/{RED}", *FOR_FOLDER) == 2
    assert "one subfolder for each class" in capsys.readouterr().err


def test_a_run_does_not_go_on_with_other_classes(home, tmp_path, capsys):
    shutil.copytree(home, tmp_path, dirs_exist_ok=True)
    (tmp_path / "photos" / RED).rename(tmp_path / "photos/red")
    words = [f"data={tmp_path}/photos", *FOR_FOLDER, "--resume", "--data-changed"]
    assert train(tmp_path / "run", *words) == 2
    assert "classes are not those that the run learned" in capsys.readouterr().err


OWN = """
from torch import nn

class Labelled(nn.Linear):
    def forward(self, batch, labels):
        return super().forward(batch) + labels[:, None]

def labelled(shape, latent_dim, width, classes):
    assert classes == 8
    return Labelled(latent_dim, 2), Labelled(2, 1)

def plain(shape, latent_dim, width):
    return nn.Linear(latent_dim, 2), nn.Linear(2, 1)
"""


def test_a_users_model_gets_the_classes_and_the_labels(tmp_path, capsys):
    (tmp_path / "labelled_nets.py").write_text(OWN)
    words = ["conditional=true", "calls=2", "augment=true"]
    model = f"model={tmp_path}/labelled_nets.py"
    assert train(tmp_path / "a", f"{model}:labelled", *words, name="ring") == 0
    assert "these points are left as they are" in capsys.readouterr().err
    assert sample(tmp_path / "a", "--class", "7", "--import-model") == 0
    assert np.load(tmp_path / "a/x.npy").mean() == pytest.approx(7, abs=0.5)
    assert train(tmp_path / "b", f"{model}:plain", *words, name="ring") == 2
    assert "must take the argument classes" in capsys.readouterr().err


def test_a_finished_run_is_measured_against_held_out_images_of_any_size(home, tmp_path, capsys):
    shutil.copytree(home / "run", tmp_path / "run")
    np.save(tmp_path / "black.npy", np.zeros((5, 6, 9), np.uint8))
    words = [f"data={home}/photos", *FOR_FOLDER, "calls=400", "--resume"]
    assert train(tmp_path / "run", *words, f"held_out={tmp_path}/black.npy") == 0
    result = files.load_result(tmp_path / "run")
    assert result.judge == {"held_out": f"{tmp_path}/black.npy"}
    # From black, each of the four pixels has one colour that is about 2 away.
    assert result.quality["held_out_distance"] == pytest.approx(4 * 2**2, rel=0.15)
    assert result.quality["copies"] == 1
    assert "100.0% of them are copies" in capsys.readouterr().out
    assert (
        checkpoint(tmp_path / "run")["batches_drawn"] == checkpoint(home / "run")["batches_drawn"]
    )
    assert sample(tmp_path / "run", "--out", f"{tmp_path}/black.npy") == 2
    assert np.load(tmp_path / "black.npy").shape == (5, 6, 9)
    for held_out, message in [(home / "photos", "is the training data"), ("ring", "held_out")]:
        assert train(tmp_path / "run", *words, f"held_out={held_out}") == 2
        assert message in capsys.readouterr().err


def test_a_folder_that_has_a_test_sets_name_is_still_read(home, tmp_path, monkeypatch):
    shutil.copytree(home / "photos", tmp_path / "mnist-test")
    monkeypatch.chdir(tmp_path)
    assert data.load("mnist-test").class_sizes() == {RED: 12, BLUE: 4}


def write_labels(photos, shift=0):
    names = sorted(path.relative_to(photos).as_posix() for path in photos.rglob("*.png"))
    pairs = [[name, (number + shift) % 3] for number, name in enumerate(names)]
    (photos / "dataset.json").write_text(json.dumps({"labels": pairs}))


def test_a_run_with_labels_and_flips_resumes_exactly_and_not_with_other_labels(home, tmp_path):
    photos = shutil.copytree(home / "photos", tmp_path / "photos")
    for number, path in enumerate(sorted(photos.rglob("*.png"))):
        Image.fromarray(np.uint8([[number, 255], [0, 99]])).save(path)
    write_labels(photos)
    words = [f"data={photos}", *FOR_FOLDER, "flip=true", "calls=12", "--resume"]
    assert train(tmp_path / "whole", *words) == train(tmp_path / "cut", *words, "calls=6") == 0
    assert train(tmp_path / "cut", *words) == 0
    assert_same_state(tmp_path / "whole", tmp_path / "cut")
    assert [*checkpoint(tmp_path / "cut")["classes"]] == ["0", "1", "2"]
    write_labels(photos, shift=1)
    assert train(tmp_path / "cut", *words) == 2


def test_a_run_from_before_files_of_labels_keeps_its_subfolders(home, tmp_path):
    shutil.copytree(home, tmp_path, dirs_exist_ok=True)
    write_labels(tmp_path / "photos")
    stored = checkpoint(tmp_path / "run")
    del stored["settings"]["labels"], stored["settings"]["flip"]
    stored["settings"]["version"] = 3
    torch.save(stored, tmp_path / "run/checkpoint.pt")
    for calls in ("calls=402", "calls=404"):
        assert (
            train(tmp_path / "run", f"data={tmp_path}/photos", *FOR_FOLDER, calls, "--resume") == 0
        )
    assert checkpoint(tmp_path / "run")["classes"] == stored["classes"]
