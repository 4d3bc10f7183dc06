import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.cli.commands import checkpoint, train
from torch_vi.cli import config, main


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
        *("quality/frechet_distance", "quality/rarest_class", "quality/modes_covered"),
        *("quality/mode_error", "quality/precision_pixels", "quality/recall_pixels"),
        *("quality/novelty", "quality/copies"),
        *("vi/residual_generator", "vi/residual_discriminator", "vi/gap_estimate"),
        *("vi/step_size/generator", "vi/top_eigenvalue_share/generator"),
        *("vi/step_size/discriminator", "vi/top_eigenvalue_share/discriminator"),
    }
    width, height = Image.open(run / "real_and_generated.png").size
    assert width > 1.8 * height
    assert yaml.safe_load((run / "config.yaml").read_text()) == checkpoint(run)["settings"]


@pytest.mark.parametrize("name", [name for name in config.shipped() if "digits" in name])
def test_every_config_for_the_digits_learns(name, tmp_path, capsys):
    assert train(tmp_path, "calls=600", "width=64", "ema=0.98", "samples=2000", name=name) == 0
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("quality/frechet_distance")
    assert events[-1].value < events[0].value / 2
    *_, quality, command = capsys.readouterr().out.splitlines()
    assert f"Fréchet distance {events[-1].value:.3f}" in quality
    assert f"tensorboard --logdir {tmp_path}" in command


@pytest.mark.parametrize("name", ["ring", "grid"])
def test_a_config_for_points_learns_and_gives_points(name, tmp_path):
    assert train(tmp_path, "calls=300", "ema=0.9", "samples=500", name=name) == 0
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("quality/frechet_distance")
    assert events[-1].value < events[0].value / 2
    for out in ("x.npy", "x.png"):
        assert main(["sample", str(tmp_path), "--out", str(tmp_path / out)]) == 0
    points = np.load(tmp_path / "x.npy")
    assert points.shape == (100, 2)
    assert points.min() < -1


@pytest.mark.parametrize("name", ["images", "fashion-mnist"])
def test_a_config_for_images_learns_a_folders_colour(name, tmp_path, capsys):
    for number in range(16):
        path = tmp_path / "photos" / "ab"[number % 2] / f"{number}.PNG"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (10 + number, 20), (250, 10 * number, 0)).save(path)
    (tmp_path / "photos/notes.txt").touch()
    words = [f"data={tmp_path}/photos", "image_size=8", "batch_size=8", "calls=200", "ema=0.9"]
    assert train(tmp_path / "run", *words, name=name) == 0
    assert "notes.txt" in capsys.readouterr().err
    assert main(["sample", str(tmp_path / "run"), "--out", str(tmp_path / "x.npy")]) == 0
    red, _, blue = np.load(tmp_path / "x.npy").mean((0, 2, 3))
    assert red > 0.8 > 0.2 > blue


RANDOM_CONSTANT = """
import torch
from torch import nn

class Shifted(nn.Linear):
    def forward(self, noise):
        return 0 * super().forward(noise) + self.shift

def build(shape, latent_dim, width):
    shift, generator = torch.randn(2), Shifted(latent_dim, 2)
    generator.shift = shift
    return generator, nn.Linear(2, 1)
"""


def test_a_models_random_constants_are_the_same_wherever_it_is_built(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "shifted.py").write_text(RANDOM_CONSTANT)
    assert train(tmp_path / "run", "model=shifted:build", "seed=3", "calls=2", name="ring") == 0
    words = ["--out", str(tmp_path / "x.npy"), "--seed=7", "--count=300", "--import-model"]
    assert main(["sample", str(tmp_path / "run"), *words]) == 0
    shift = torch.randn(2, generator=torch.Generator().manual_seed(3))
    assert (np.load(tmp_path / "x.npy") == shift.expand(300, 2).numpy()).all()


def test_the_last_record_has_a_residual_of_its_own(tmp_path):
    assert train(tmp_path, "log_every=15", "method=extra-adam") == 0
    first, last = EventAccumulator(str(tmp_path)).Reload().Scalars("vi/residual")
    assert (first.step, last.step) == (15, 20)
    assert first.value != last.value


def test_a_checkpoint_runs_its_models_code_only_when_asked(tmp_path, capsys):
    assert train(tmp_path, "model=torch_vi.gan.models:mlp", "calls=2") == 0
    sample = ["sample", str(tmp_path), "--out", str(tmp_path / "x.png")]
    assert main(sample) == 2
    assert "--import-model" in capsys.readouterr().err
    assert main([*sample, "--import-model"]) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("sead=1", "Did you mean 'seed'"),
        ("lr=1e-3", "unknown config key 'lr'. Did you mean 'optimizer.lr'"),
        ("method=extra-gradient", "Did you mean 'extragradient'"),
        ("optimizer.lr=-1", "lr must be finite and not negative"),
        ("optimizer.beta=[0.5,0.9]", "Did you mean 'betas'"),
        ("batch_size=5000", "1797 images"),
        ("calls=many", "whole number"),
        ("data=fashion_mnist", "Did you mean 'fashion-mnist'"),
        ("model=dcgna", "Did you mean 'dcgan'"),
        ("device=gpu", "unknown device"),
        ("device=cuda:99", "no device cuda:99"),
        ("seed", "key=value"),
        ("version=99", "Upgrade"),
    ],
)
def test_a_bad_setting_is_named_and_nothing_is_written(change, message, tmp_path, capsys):
    assert train(tmp_path / "out", change) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "words", ["r1=1 finite_difference=1e-7", "r2=1 finite_difference=0.01 precision=bf16"]
)
def test_a_finite_difference_that_rounding_would_swallow_is_refused_at_once(
    words, tmp_path, capsys
):
    assert train(tmp_path / "out", *words.split()) == 2
    assert "finite_difference is" in capsys.readouterr().err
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
