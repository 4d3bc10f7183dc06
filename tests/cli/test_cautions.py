"""Runs that are allowed, but would mislead or cost something if nothing were said."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.cli.commands import SMALL, checkpoint, train
from torch_vi.cli import main

NETS = """
from torch import nn

def build(shape, latent_dim, width):
    return nn.Linear(latent_dim, shape[0]), nn.Linear(shape[0], 1)
"""
TINY = ["calls=4", "batch_size=4", "image_size=8", "width=2"]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # so that the path is put back


def noise(top, dtype):
    return np.random.default_rng(0).integers(top + 1, size=(12, 8, 8), dtype=dtype)


def compare(*words, name="digits"):
    grid = ["seeds=[0]", "step_sizes=[1e-3]", "methods=[extra-adam]"]
    assert main(["compare", name, *SMALL, *grid, *words, "--out", "out"]) == 0
    return Path("out/table.md").read_text()


@pytest.mark.parametrize(("ema", "is_said"), [(0.99, True), (0.8, False), (0, False)])
def test_an_average_that_has_not_left_its_start_is_named(ema, is_said, capsys):
    assert train("run", f"ema={ema}", name="digits-tuned") == 0
    assert (f"generator is still {ema**39:.0%}" in capsys.readouterr().err) == is_said
    assert ("generator is still" in compare(f"ema={ema}", "calls=80")) == is_said


def test_plain_steps_beside_adams_are_named():
    table = compare("ema=0", "optimizer=null", "methods=[extra-adam, same-sample-seg]")
    assert "- same-sample-seg: it takes plain steps" in table
    assert "- extra-adam" not in table


@pytest.mark.parametrize(("top", "is_said"), [(2**12 - 1, True), (2**16 - 1, False)])
def test_images_with_fewer_bits_than_their_type_are_named(top, is_said, capsys):
    np.save("own.npy", noise(top, np.uint16))
    assert train("run", "data=own.npy", *TINY, name="images") == 0
    assert ("nearly black" in capsys.readouterr().err) == is_said


def test_a_change_to_the_models_file_is_named(capsys):
    Path("edited_nets.py").write_text(NETS)
    own = ["data=ring", "model=edited_nets.py:build"]
    assert train("run", *own) == train("run", *own, "--resume") == 0
    assert "has changed" not in capsys.readouterr().err + compare(*own)
    Path("edited_nets.py").write_text(NETS.replace("1)", "1, bias=True)"))
    assert "has changed" in compare(*own, "seeds=[0, 1]")
    assert train("run", *own, "--resume") == 0
    assert "has changed" in capsys.readouterr().err
    assert main(["sample", "run", "--out", "x.png", "--import-model"]) == 0
    assert "has changed" in capsys.readouterr().err


def test_samples_of_a_run_that_diverged_say_so(capsys):
    assert train("run", "optimizer.lr=1e30") == 1
    assert main(["sample", "run", "--out", "x.png"]) == 0
    assert "the run diverged" in capsys.readouterr().err


def test_runs_inside_the_data_are_no_data():
    for number, pixels in enumerate(noise(255, np.uint8)):
        Image.fromarray(pixels).save(f"{number}.png")
    assert train("first", "data=.", *TINY, name="images") == 0
    compare("data=.", *TINY, name="images")
    assert train("second", "data=.", *TINY, name="images") == 0
    first, second = (checkpoint(Path(run))["data_fingerprint"] for run in ("first", "second"))
    assert first == second


def test_samples_do_not_overwrite_the_data(capsys):
    np.save("own.npy", noise(255, np.uint8))
    shutil.copy("own.npy", "other.npy")
    assert train("run", "data=own.npy", *TINY, name="images") == 0
    assert main(["sample", "run", "--out", "run/../own.npy"]) == 2
    assert "belongs to the run's data" in capsys.readouterr().err
    assert Path("own.npy").read_bytes() == Path("other.npy").read_bytes()
    assert main(["sample", "run", "--out", "other.npy"]) == 0


def test_a_runs_folder_in_place_of_its_config_gets_the_config(capsys):
    assert train("run", "calls=2") == 0
    assert main(["train", "run", "--resume"]) == 2
    assert str(Path("run/config.yaml")) in capsys.readouterr().err
