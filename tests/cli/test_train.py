import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_vi.cli import config, main

SMALL = ["calls=40", "width=16", "log_every=5", "evaluate_every=1000"]


def train(folder, *words, name="digits"):
    return main(["train", name, *SMALL, "--out", str(folder), *words])


def checkpoint(folder):
    return torch.load(folder / "checkpoint.pt", weights_only=True)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert train(folder) == 0
    return folder


def test_a_run_leaves_events_a_picture_a_checkpoint_and_its_config(run):
    tags = EventAccumulator(str(run)).Reload().Tags()
    assert tags["images"] == ["samples"]
    assert set(tags["scalars"]) == {
        *("loss/generator", "loss/discriminator", "vi/residual", "vi/operator_calls"),
        *("quality/frechet_distance", "quality/rarest_class"),
    }
    width, height = Image.open(run / "real_and_generated.png").size
    assert width > 1.8 * height
    assert yaml.safe_load((run / "config.yaml").read_text()) == checkpoint(run)["settings"]


@pytest.mark.parametrize("name", config.shipped())
def test_every_shipped_config_learns(name, tmp_path, capsys):
    assert train(tmp_path, "calls=1200", "width=64", "ema=0.98", name=name) == 0
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("quality/frechet_distance")
    assert events[-1].value < events[0].value / 2
    *_, quality, command = capsys.readouterr().out.splitlines()
    assert f"Fréchet distance {events[-1].value:.3f}" in quality
    assert f"tensorboard --logdir {tmp_path}" in command


def test_a_resumed_run_ends_where_an_unbroken_one_does(run, tmp_path):
    assert train(tmp_path, "calls=14") == 0
    assert train(tmp_path, "--resume") == 0
    for key in ("generator", "discriminator", "averaged_generator"):
        torch.testing.assert_close(checkpoint(tmp_path)[key], checkpoint(run)[key], rtol=0, atol=0)


def test_a_run_is_neither_overwritten_nor_resumed_as_another(run, capsys):
    before = (run / "checkpoint.pt").read_bytes()
    assert train(run) == 2
    assert "already holds a run" in capsys.readouterr().err
    assert train(run, "--resume", "seed=5") == 2
    assert "seed is 5, but the run began with 0" in capsys.readouterr().err
    assert (run / "checkpoint.pt").read_bytes() == before


def test_a_run_that_diverges_says_so_and_keeps_a_good_checkpoint(tmp_path, capsys):
    assert train(tmp_path, "optimizer.lr=1e30") == 1
    assert "NaN or infinite" in capsys.readouterr().err
    assert all(value.isfinite().all() for value in checkpoint(tmp_path)["generator"].values())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("sead=1", "Did you mean 'seed'"),
        ("lr=1e-3", "unknown config key 'lr'"),
        ("method=extra-gradient", "Did you mean 'extragradient'"),
        ("optimizer.lr=-1", "lr must be finite and not negative"),
        ("optimizer.beta=[0.5,0.9]", "Did you mean 'betas'"),
        ("batch_size=5000", "1797 images"),
        ("calls=many", "whole number"),
        ("seed", "key=value"),
        ("version=99", "Upgrade"),
    ],
)
def test_a_bad_setting_is_named_and_nothing_is_written(change, message, tmp_path, capsys):
    assert train(tmp_path / "out", change) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_samples_follow_their_seed(run, tmp_path):
    def sample(name, *words):
        assert (
            main(["sample", str(run), "--count", "7", "--out", str(tmp_path / name), *words]) == 0
        )
        return tmp_path / name

    first, again = np.load(sample("a.npy")), np.load(sample("b.npy", "--seed", "0"))
    assert (first.shape, first.dtype) == ((7, 1, 8, 8), np.float32)
    assert 0 <= first.min() < first.max() <= 1
    assert (first == again).all()
    assert (first != np.load(sample("c.npy", "--seed", "1"))).any()
    assert Image.open(sample("grid.png")).size == (3 * 34 + 2,) * 2


def test_sampling_names_what_is_wrong(run, tmp_path, capsys):
    (tmp_path / "checkpoint.pt").write_bytes((run / "checkpoint.pt").read_bytes()[:500])
    for folder, out, message in [
        (run, "x.jpg", ".png or .npy"),
        (tmp_path / "nowhere", "x.png", "holds no checkpoint"),
        (tmp_path, "x.png", "damaged"),
    ]:
        assert main(["sample", str(folder), "--out", str(tmp_path / out)]) == 2
        assert message in capsys.readouterr().err
