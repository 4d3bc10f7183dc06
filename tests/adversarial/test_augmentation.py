from itertools import product

import pytest
import torch
from torch import nn

import torch_vi as vi
from tests.cli.commands import execute
from torch_vi.adversarial import Augment, LeCam

SHAPES = [(3, 8, 8), (1, 5, 14), (2, 1, 1)]


def test_color_is_the_papers():
    images = torch.randn(4, 3, 5, 6)
    torch.manual_seed(1)
    found = Augment("color")(images)
    torch.manual_seed(1)
    brightness, _, saturation, _, contrast, _ = (torch.rand(4) for _ in range(6))
    for number, image in enumerate(images):
        image = image + brightness[number] - 0.5
        image = (image - image.mean(0)) * 2 * saturation[number] + image.mean(0)
        image = (image - image.mean()) * (contrast[number] + 0.5) + image.mean()
        torch.testing.assert_close(found[number], image)


def shifts(image):
    _, height, width = image.shape
    down, across = int(height * 0.125 + 0.5), int(width * 0.125 + 0.5)
    padded = nn.functional.pad(image, (across, across, down, down))
    for top, left in product(range(2 * down + 1), range(2 * across + 1)):
        yield padded[:, top : top + height, left : left + width]


def cutouts(image):
    def spans(side):
        size = int(side * 0.5 + 0.5)
        starts = (centre - size // 2 for centre in range(side + 1 - size % 2))
        return [slice(max(start, 0), start + size) for start in starts]

    for rows, columns in product(*map(spans, image.shape[1:])):
        cut = image.clone()
        cut[:, rows, columns] = 0
        yield cut


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("name", "papers"), [("translation", shifts), ("cutout", cutouts)])
def test_a_change_of_geometry_has_the_papers_outcomes_equally_often(name, papers, shape):
    image = 1 + torch.rand(shape)
    found, counts = Augment(name)(image.expand(8000, *shape)).unique(dim=0, return_counts=True)
    assert torch.equal(found, torch.stack([*papers(image)]).unique(dim=0))
    assert counts.max() < 2 * counts.min()


def test_gradients_pass_through_twice():
    def augmented(images):
        torch.manual_seed(1)
        return Augment(probability=0.8)(images).square()

    images = torch.randn(2, 2, 4, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(augmented, images, fast_mode=True)
    assert torch.autograd.gradgradcheck(augmented, images, fast_mode=True)


@pytest.mark.parametrize("probability", [0, 0.3, 1])
def test_each_image_is_changed_with_the_probability(probability):
    images, augment = torch.ones(4000, 1, 4, 4), Augment("cutout", probability=probability)
    changed = (augment(images) != 1).flatten(1).any(1)
    assert changed.double().mean() == pytest.approx(probability, abs=0.03)
    assert images.all()
    assert augment.eval()(images) is images


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_the_images_keep_their_type_and_device(dtype, device):
    found = Augment()(torch.zeros(2, 3, 8, 8, dtype=dtype, device=device))
    assert (found.dtype, found.device.type) == (dtype, device)


def test_the_probability_follows_the_papers_rule_across_a_save():
    augment, p, signs, seen = Augment(target=0.6, ramp=200), 0.0, [], set()
    for number in range(1, 121):
        scores = torch.randn(10, 1) + (3 if 20 < number < 70 else 0)
        augment.observe(scores)
        signs += scores.sign().flatten().tolist()
        if number % 4 == 0:
            overfitting, signs = sum(signs) / 40, []
            p = min(1, max(0, p + (1 if overfitting > 0.6 else -1) * 40 / 200))
        assert augment.probability == pytest.approx(p, abs=1e-6)
        seen.add(round(p, 6))
        state, augment = augment.state_dict(), Augment(target=0.6, ramp=200)
        augment.load_state_dict(state)
    assert seen == {0, 0.2, 0.4, 0.6, 0.8, 1}


def test_the_probability_stays_under_its_cap():
    augment = Augment(target=0.6, ramp=400, max_probability=0.25)
    for sign, expected in [(1, 0.1), (1, 0.2), (1, 0.25), (1, 0.25), (-1, 0.15)]:
        for _ in range(4):
            augment.observe(torch.full([10], sign))
        assert augment.probability == pytest.approx(expected)
    augment.load_state_dict({"probability": torch.tensor(0.9), "tally": torch.zeros(3)})
    assert augment.probability == Augment(max_probability=0.25).probability == 0.25
    with pytest.raises(ValueError, match="above max_probability"):
        Augment(probability=0.5, max_probability=0.25)


@pytest.mark.parametrize("offset", [-50, 50])
@pytest.mark.parametrize(("lead", "expected"), [(0, 0.1), (10, 0.9)])
def test_with_generated_scores_only_differences_count(offset, lead, expected):
    augment = Augment(probability=0.5, target=0.6, ramp=1000)
    for real, fake in torch.randn(4, 2, 100) + offset:
        augment.observe(real + lead, fake)
    assert augment.probability == pytest.approx(expected)


def test_same_sample_seg_replays_the_changes_and_counts_the_batch_once():
    augment, lecam, D = Augment(probability=0.5, target=0.1, ramp=80), LeCam(), nn.Linear(8, 1)
    nn.init.constant_(D.bias, 10)
    images, seen = torch.randn(4, 3, 8, 8), []

    def closure():
        opt.zero_grad()
        seen.append(augment(images))
        scores = D(seen[-1])
        augment.observe(scores)
        lecam(scores, -scores).backward()

    opt = vi.SameSampleSEG(D.parameters(), lr=1e-4)
    for _ in range(5):
        opt.step(closure)
    assert all(map(torch.equal, seen[::2], seen[1::2]))
    assert not torch.equal(seen[0], seen[2])
    assert augment.probability == pytest.approx(0.5 + 16 / 80)
    assert lecam.anchors[0] == pytest.approx(10 * (1 - 0.99**5), rel=0.05)


def test_bad_use_is_explained():
    with pytest.raises(ValueError, match="Did you mean 'color'"):
        Augment("translation, colour")
    with pytest.raises(ValueError, match=r"probability must lie in \[0, 1\]"):
        Augment(probability=1.5)
    for batch in (torch.zeros(3, 8, 8), torch.zeros(2, 3, 8, 8, dtype=torch.uint8)):
        with pytest.raises(ValueError, match="floating-point images of shape"):
            Augment()(batch)


ON_EACH_PROCESS = """
import torch
from torch_vi.adversarial import Augment, LeCam

torch.distributed.init_process_group("gloo", (place / "store").as_uri(), rank=rank, world_size=2)
augment, lecam = Augment(probability=0.5, target=0.4, ramp=1000), LeCam(decay=0.5)
scores = torch.tensor([[1.0] * 30, [-1.0] * 10][rank])  # alone, they would part ways
for _ in range(4):
    augment.observe(scores)
lecam(scores + 2, scores)
torch.save([augment.probability, *lecam.anchors], place / f"{rank}.pt")
torch.distributed.destroy_process_group()
"""


def test_two_processes_agree_on_the_probability_and_the_anchors(tmp_path):
    for process in [execute(ON_EACH_PROCESS, rank=rank, place=tmp_path) for rank in (0, 1)]:
        process.join(120)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert first == second == pytest.approx([0.5 + 160 / 1000, 1, 0])
