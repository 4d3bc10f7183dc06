import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm
from scipy.spatial.distance import cdist

import torch_vi as vi
from torch_vi.gan import data, features
from torch_vi.gan.quality import Judge, measure_names
from torch_vi.quality.distances import Originals, Support, frechet_distance

CPU = torch.device("cpu")


def judge_of(source, kind="pixels", count=2000):
    loaded = data.load(source)
    judge = Judge(loaded, kind=kind, count=count, weights=None, device=CPU)
    return judge, loaded[torch.arange(min(len(loaded), count))], loaded


def test_the_frechet_distance_is_scipys():
    first, second = (
        torch.randn(200, 5).double(),
        torch.randn(300, 5).double() @ torch.rand(5, 5).double() + 1,
    )
    C1, C2 = np.cov(first.numpy().T), np.cov(second.numpy().T)
    expected = (first.mean(0) - second.mean(0)).square().sum() + np.trace(
        C1 + C2 - 2 * sqrtm(C1 @ C2)
    )
    assert frechet_distance(first, second) == pytest.approx(expected.item())


def test_a_support_is_the_balls_to_the_third_neighbour():
    real, fake = torch.randn(1100, 4), torch.randn(1200, 4) + 1
    radii = np.sort(cdist(real, real), axis=1)[:, 3]
    expected = (cdist(fake, real) <= radii).any(axis=1).mean()
    assert 0.2 < expected < 0.9
    assert Support(real).share_of(fake) == pytest.approx(expected)


@pytest.mark.parametrize("has_held_out", [False, True])
def test_learning_by_heart_shows_against_unseen_data(has_held_out):
    training, held_out, fresh = torch.randn(3, 400, 20)
    originals = Originals(training.repeat(2, 1), held_out if has_held_out else None)
    others = (
        cdist(held_out, training) if has_held_out else cdist(training, training) + 99 * np.eye(400)
    )
    assert originals.yardstick == pytest.approx(np.median(others.min(1)), rel=0.01)
    assert originals(fresh) == pytest.approx({"novelty": 1, "copies": 0}, abs=0.03)
    copies = training + 0.05 * torch.randn(400, 20)
    assert originals(torch.cat([copies[:100], fresh[100:]]))["copies"] == 0.25
    assert originals(copies)["novelty"] < 0.1


def test_the_judge_tells_the_digits_from_noise_and_from_a_missing_class():
    judge, images, digits = judge_of("digits", "classifier")
    same = judge([images])
    assert list(same) == measure_names("classifier")
    assert list(same.values()) == pytest.approx([0, 0, 1, 1, 10, 0.097, 0, 0, 1], abs=0.005)
    noise = judge([torch.rand(500, 1, 8, 8) * 2 - 1])
    assert noise["frechet_distance"] > 30
    assert noise["frechet_distance_classifier"] > 30
    assert noise["recall_classifier"] < 0.1
    lacking = judge(images[digits.labels != 4].split(300))
    assert (lacking["modes_covered"], lacking["precision_classifier"]) == (9, 1)
    assert lacking["rarest_class"] < 0.005
    assert lacking["mode_error"] == pytest.approx(0.1, abs=0.01)
    assert lacking["recall_classifier"] < 0.93


def test_a_gaussian_counts_only_the_points_within_three_deviations():
    judge, points, _ = judge_of("grid")
    assert judge([points])["modes_covered"] == 25
    assert judge([points[points[:, 0] < 3]])["modes_covered"] == 20
    beside = judge([points + 0.3])
    assert (beside["modes_covered"], round(beside["mode_error"], 1)) == (0, 1)


def test_data_without_labels_has_clusters_for_modes(tmp_path):
    np.save(tmp_path / "x.npy", (np.arange(500)[:, None] % 10 * 50 + np.random.rand(500, 3)))
    judge, points, _ = judge_of(str(tmp_path / "x.npy"))
    assert judge([points[points[:, 0] < 300]])["modes_covered"] == 6
    with pytest.raises(ValueError, match="needs images"):
        judge_of(str(tmp_path / "x.npy"), "classifier")


def test_the_random_features_are_those_of_quality(tmp_path):
    np.save(tmp_path / "x.npy", data.load("digits")[torch.arange(100)].add(1).div(2).numpy())
    judge, images, _ = judge_of(str(tmp_path / "x.npy"), "random")
    noisy = images + 0.3 * torch.randn_like(images)
    found, expected = judge([noisy]), vi.Quality(images)(noisy)
    names = ["frechet_distance_random", "precision_random", "recall_random"]
    assert [found[name] for name in names] == pytest.approx(expected[:3], rel=1e-3)


def test_large_images_are_judged_shrunk_and_say_so(tmp_path):
    np.save(tmp_path / "x.npy", np.zeros((12, 3, 64, 64), np.uint8))
    judge, *_ = judge_of(str(tmp_path / "x.npy"))
    assert judge.describe("frechet_distance") == "Fréchet distance on pixels at 18 × 18"


def test_only_inceptions_distance_is_called_fid():
    assert [k for k in features.FEATURES if "fid" in measure_names(k)] == ["inception"]


def test_inception_features_are_those_of_torchmetrics(tmp_path, monkeypatch):
    """With random weights, since the published ones are a download."""
    from torch_fidelity import feature_extractor_inceptionv3 as port
    from torchmetrics.image.fid import NoTrainInceptionV3

    with monkeypatch.context() as patch:
        patch.setattr(port, "load_state_dict_from_url", lambda *_, **__: None)
        patch.setattr(port.FeatureExtractorInceptionV3, "load_state_dict", lambda *_: None)
        weights = port.FeatureExtractorInceptionV3("random", ["2048"]).state_dict()
    # Scaled so that the image is still seen after fifty layers.
    torch.save({k: w * 2.4 if w.ndim == 4 else w for k, w in weights.items()}, tmp_path / "w.pt")
    grey = torch.randint(256, (1, 1, 9, 9), dtype=torch.uint8)
    theirs = NoTrainInceptionV3("theirs", ["2048"], str(tmp_path / "w.pt"), antialias=False)
    build = port.FeatureExtractorInceptionV3.__init__

    def as_in_version_0_3(network, *arguments):
        build(network, *arguments)
        network.train()

    monkeypatch.setattr(port.FeatureExtractorInceptionV3, "__init__", as_in_version_0_3)
    ours = features.Inception(str(tmp_path / "w.pt"), CPU)(torch.cat([grey, ~grey]) / 127.5 - 1)
    torch.testing.assert_close(ours[:1], theirs(grey.repeat(1, 3, 1, 1)), rtol=1e-3, atol=1e-5)
    assert not torch.allclose(ours[0], ours[1], rtol=1e-3, atol=1e-5)


def test_inception_without_weights_says_how_to_get_them(tmp_path, monkeypatch):
    def offline(*_, **__):
        raise OSError("no network")

    download = "torch_fidelity.feature_extractor_inceptionv3.load_state_dict_from_url"
    monkeypatch.setattr(download, offline)
    for weights, message in [(None, "did not download"), (str(tmp_path), "does not hold")]:
        with pytest.raises(ValueError, match=f"{message}.*inception_weights"):
            features.Inception(weights, CPU)
