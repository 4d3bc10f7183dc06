"""Held-out images are never among the training images, however they got there."""

import shutil

import numpy as np
import pytest
from PIL import Image

from torch_vi.gan.data import held_out, load

PIXELS = np.random.default_rng(0).integers(256, size=(30, 4, 4, 3), dtype=np.uint8)


@pytest.fixture(autouse=True)
def _photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, pixels in enumerate(PIXELS):
        folder = tmp_path / "all" / ("train" if number < 10 else "test")
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / f"{number}.png")


def unseen(training, source):
    return held_out.load(source, load(training), None)


def test_separate_folders_are_taken_whole():
    found = unseen("all/train", "all/test")
    assert (len(found), found.notes) == (20, [])


@pytest.mark.parametrize(("training", "source"), [("all", "all/test"), ("all/train", "all")])
def test_a_folder_inside_the_other_is_refused(training, source):
    with pytest.raises(ValueError, match="images of held_out are in the training data"):
        unseen(training, source)


@pytest.mark.parametrize("kind", ["link", "copy", "array"])
def test_so_are_the_same_images_in_another_place(kind, tmp_path):
    if kind == "link":
        try:
            (tmp_path / "all/train/more").symlink_to(tmp_path / "all/test")
        except OSError:
            pytest.skip("this account may not make links")
    elif kind == "copy":
        shutil.copytree("all/test", "all/train/more")
    np.save("all.npy", PIXELS / 255)
    with pytest.raises(ValueError, match="20 of the 20 images"):
        unseen("all.npy" if kind == "array" else "all/train", "all/test")


def test_a_chance_duplicate_is_left_out_of_the_held_out_images(levels):
    Image.fromarray(PIXELS[10]).save("all/train/again.bmp")
    found = unseen("all/train", "all/test")
    np.testing.assert_allclose(levels(found), PIXELS[11:].transpose(0, 3, 1, 2), atol=1e-4)
    assert "left out 1 of 20" in found.notes[0]


def test_points_may_repeat_by_nature_but_not_be_a_part_of_the_training_data():
    rows = PIXELS.reshape(-1, 6)
    for name, array in {"all": rows, "part": rows[:50], "a": rows % 2, "b": rows // 128}.items():
        np.save(name, array)
    assert len(unseen("a.npy", "b.npy")) == len(rows)
    with pytest.raises(ValueError, match="50 of the 50 points"):
        unseen("all.npy", "part.npy")
