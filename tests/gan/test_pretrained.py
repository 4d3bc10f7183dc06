"""The libraries are imported in the tests, since that takes each worker several seconds."""

import pytest
import torch

from tests.cli.commands import train
from torch_vi.gan import files
from torch_vi.quality.pretrained import Pretrained

CPU = torch.device("cpu")
RESNET = "timm/resnet18.a1_in1k"


def test_a_network_from_the_hub_gives_timms_own_features():
    import timm
    from huggingface_hub import snapshot_download

    try:
        snapshot_download(RESNET, allow_patterns=["*.json", "*.safetensors"], etag_timeout=10)
    except Exception as error:
        pytest.skip(f"the Hugging Face hub cannot be reached: {error}")
    grey = torch.rand(3, 1, 64, 64)
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    network = timm.create_model(f"hf-hub:{RESNET}", pretrained=True, num_classes=0).eval()
    found = Pretrained(RESNET, 64, CPU)(2 * grey - 1)
    torch.testing.assert_close(found, network((grey - mean) / deviation), atol=1e-4, rtol=1e-4)


@pytest.fixture
def classifier(tmp_path):
    """A tiny transformer in a folder. Its checkpoint has no pooling layer."""
    import transformers

    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    config = transformers.ViTConfig(image_size=16, patch_size=8, num_attention_heads=1, **sizes)
    network = transformers.ViTForImageClassification(config).eval()
    network.save_pretrained(tmp_path / "net")
    processor = transformers.ViTImageProcessor(size={"height": 16, "width": 16})
    processor.save_pretrained(tmp_path / "net")
    return network


def test_a_network_from_a_folder_gives_what_its_classifier_sees(classifier, tmp_path):
    images = 2 * torch.rand(60, 3, 16, 16) - 1
    features = Pretrained(str(tmp_path / "net"), None, CPU)(images)
    torch.testing.assert_close(classifier.classifier(features), classifier(images).logits)


@pytest.mark.usefixtures("classifier")
def test_a_run_is_measured_on_it_or_says_why_not(tmp_path, capsys):
    words = ["features=pretrained", f"feature_network={tmp_path}/net", "calls=2"]
    assert train(tmp_path / "run", *words) == 0
    assert f"on the features of {tmp_path}/net" in capsys.readouterr().out
    assert files.load_result(tmp_path / "run").quality["frechet_distance_pretrained"] > 0
    assert train(tmp_path / "bad", *words, "feature_size=24") == 2
    assert "does not take images of 24 pixels" in capsys.readouterr().err
    (tmp_path / "net/model.safetensors").write_bytes(b"cut")
    assert train(tmp_path / "bad", *words) == 2
    assert "did not load as an image network" in capsys.readouterr().err
    assert not (tmp_path / "bad").exists()


TOKENS = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
TOKENS |= {"image_size": 32, "patch_size": 8, "num_attention_heads": 1}
STAGES = {"hidden_sizes": [8] * 4, "depths": [1] * 4}
HEADS = {"num_attention_heads": [1] * 4}


def saved(folder, kind, family, settings):
    """A tiny random network in the folder. Its processor leaves images in [-1, 1] as they are."""
    import transformers

    config = transformers.AutoConfig.for_model(family, **settings)
    network = getattr(transformers, kind).from_config(config).eval()
    network.save_pretrained(folder)
    transformers.ViTImageProcessor(size={"height": 64, "width": 64}).save_pretrained(folder)
    return network


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("resnet", STAGES | {"embedding_size": 8}),
        ("segformer", STAGES | HEADS),
        ("segformer", STAGES | HEADS | {"reshape_last_stage": False}),
        ("pvt_v2", STAGES | HEADS),
        ("pvt", STAGES | HEADS | {"image_size": 64}),
        ("ijepa", TOKENS | {"image_size": 64}),
        ("vit_msn", TOKENS | {"image_size": 64}),
        ("deit", TOKENS | {"image_size": 64, "architectures": ["DeiTForImageClassification"]}),
    ],
)
def test_a_family_gives_what_its_classifier_sees(family, settings, tmp_path):
    network = saved(tmp_path, "AutoModelForImageClassification", family, settings)
    images, seen = 2 * torch.rand(3, 3, 64, 64) - 1, []
    network.classifier.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs))
    network(images)
    found = Pretrained(str(tmp_path), None, CPU)(images)
    torch.testing.assert_close(found, seen[0].flatten(1), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("poolformer", STAGES),
        ("swiftformer", {"embed_dims": [8] * 4, "depths": [1] * 4}),
        ("cvt", {"embed_dim": [8] * 3, "depth": [1, 2, 3], "num_heads": [1] * 3}),
    ],
)
def test_a_family_whose_classifier_normalizes_first(family, settings, tmp_path):
    """That normalization is a part of the classifier, which is not loaded."""
    network = saved(tmp_path, "AutoModelForImageClassification", family, settings)
    for name, _ in list(network.named_children()):
        if name != network.base_model_prefix:
            setattr(network, name, torch.nn.Identity())
    images = 2 * torch.rand(3, 3, 64, 64) - 1
    found = Pretrained(str(tmp_path), None, CPU)(images)
    torch.testing.assert_close(found, network(images).logits, atol=1e-7, rtol=1e-3)


def test_a_masked_autoencoder_sees_every_patch_and_draws_nothing(tmp_path):
    network = saved(tmp_path, "AutoModel", "vit_mae", TOKENS)
    features, images = Pretrained(str(tmp_path), 32, CPU), 2 * torch.rand(3, 3, 32, 32) - 1
    before = torch.get_rng_state()
    found = features(images)
    assert torch.equal(before, torch.get_rng_state())
    network.config.mask_ratio = 0.0
    output = network(images)
    assert not output.mask.any()
    torch.testing.assert_close(found, output.last_hidden_state[:, 0])


def test_a_network_that_is_not_understood_is_refused(tmp_path, monkeypatch):
    saved(tmp_path / "depth", "AutoModel", "glpn", STAGES | HEADS)
    with pytest.raises(ValueError, match="how to pool a model of the family 'glpn'"):
        Pretrained(str(tmp_path / "depth"), None, CPU)
    saved(tmp_path / "noisy", "AutoModel", "vit", TOKENS)
    monkeypatch.setattr(torch.nn.Dropout, "forward", lambda _, x: x + torch.randn_like(x))
    with pytest.raises(ValueError, match="features that are random"):
        Pretrained(str(tmp_path / "noisy"), 32, CPU)
