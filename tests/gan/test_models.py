import pytest
import torch

from torch_vi.gan import models
from torch_vi.gan.models.convolutional import _Enlarging

FOR_IMAGES = ["mlp", "dcgan", "resnet", "resize-conv", "photo"]

OWN = """
from torch import nn

def build(shape, latent_dim, width, *, extra=0):
    return nn.Linear(latent_dim, shape[0] + extra), nn.LazyLinear(1)

def broken(shape, latent_dim, width):
    return 1 / 0

def single(shape, latent_dim, width):
    return nn.Linear(1, 1)

def squashed(shape, latent_dim, width):
    return nn.Linear(latent_dim, 2), nn.Sequential(nn.Linear(2, 1), nn.Sigmoid(), nn.Flatten(0))

def from_maps(shape, latent_dim, width):
    return nn.ConvTranspose2d(latent_dim, 1, 4), nn.Linear(2, 1)

def normal(shape, latent_dim, width):
    return nn.Linear(latent_dim, 2), nn.utils.spectral_norm(nn.Linear(2, 1))
"""


def build(model, shape=(2,), *, normalized=False, **options):
    return models.build(model, shape, latent_dim=5, width=4, options=options, normalized=normalized)


@pytest.mark.parametrize("shape", [(1, 8, 8), (1, 28, 28), (3, 64, 64), (3, 17, 45), (1, 1, 3)])
@pytest.mark.parametrize("model", FOR_IMAGES)
def test_a_model_fits_any_image_and_scores_each_by_itself(model, shape):
    G, D = build(model, shape)
    images = G(10 * torch.randn(3, 5))
    assert images.shape == (3, *shape)
    assert images.abs().max() <= 1
    torch.testing.assert_close(D(images)[:1], D(images[:1]))
    D(images).sum().backward()
    assert all(p.grad is not None for network in (G, D) for p in network.parameters())


def test_the_enlarging_layer_doubles_each_pixel_and_convolves():
    layer, images = _Enlarging(2, 3, 3, padding=1), torch.randn(2, 2, 3, 5)
    doubled = images.repeat_interleave(2, 2).repeat_interleave(2, 3)
    torch.testing.assert_close(layer(images), torch.conv2d(doubled, layer.weight, layer.bias, 1, 1))


@pytest.mark.parametrize(("model", "is_checkered"), [("dcgan", True), ("resize-conv", False)])
def test_whether_a_flat_start_becomes_a_checkerboard(model, is_checkered):
    G, _ = build(model, (1, 28, 28))
    start = next(n for n, layer in enumerate(G) if isinstance(layer, torch.nn.Unflatten))
    flat = torch.randn(2, G[start].unflattened_size[0], 1, 1).repeat(1, 1, 7, 7)
    centre = G[start + 1 :](flat)[0, 0, 10:18, 10:18]
    assert (centre.std() > 1e-5) == is_checkered


@pytest.mark.parametrize("model", FOR_IMAGES)
def test_both_conditional_networks_heed_the_label(model):
    G, D = models.build(
        model, (1, 8, 8), latent_dim=5, width=4, options={}, normalized=True, classes=3
    )
    labels = torch.tensor([0, 2, 0])
    images = G.eval()(torch.ones(3, 5), labels)
    for results in (images, D(torch.ones(3, 1, 8, 8), labels)):
        torch.testing.assert_close(results[0], results[2])
        assert not torch.allclose(results[0], results[1])


@pytest.mark.parametrize("model", FOR_IMAGES)
def test_spectral_norm_bounds_every_layer_of_the_discriminator(model):
    _, D = build(model, (1, 8, 8), normalized=True)
    for _ in range(50):
        D(torch.zeros(1, 1, 8, 8))
    weights = [layer.weight for layer in D.modules() if hasattr(layer, "bias")]
    norms = [torch.linalg.matrix_norm(weight.detach().flatten(1), 2).item() for weight in weights]
    assert norms == pytest.approx([1] * max(len(norms), 2), abs=0.02)


@pytest.fixture
def own(tmp_path, monkeypatch, request):
    name = f"nets_{abs(hash(request.node.name))}"
    (tmp_path / f"{name}.py").write_text(OWN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # so that the path is put back
    return name


@pytest.mark.parametrize("form", ["{}:build", "{}.py:build"])
def test_a_users_model_comes_from_a_module_or_a_file(form, own):
    G, D = build(form.format(own))
    assert (G.weight.shape, D.weight.shape) == ((2, 5), (1, 2))
    assert G.training


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("{}:buidl", {}, "Did you mean 'build'"),
        ("{}:build", {"extar": 1}, "Did you mean 'extra'"),
        ("{}:build", {"extra": 1}, r"shape \(2, 2\), but made one of shape \(2, 3\)"),
        ("{}:broken", {}, r"ZeroDivisionError at .*\.py, line 8"),
        ("{}:single", {}, "must return two modules"),
        ("{}:squashed", {}, "ends in a sigmoid"),
        ("{}:from_maps", {}, r"on noise of shape \(2, 5\), the generator of"),
        ("{}:normal", {"normalized": True}, "Set spectral_norm=false"),
        ("{}x:build", {}, "No module named"),
        ("{}x.py:build", {}, "does not exist"),
        ("dcgan", {}, "needs images"),
        ("steep-mlp", {"shape": (1, 8, 8)}, "is for points"),
    ],
)
def test_a_wrong_model_is_named(model, options, message, own):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        build(model.format(own), **options)
