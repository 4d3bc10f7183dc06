"""Mirrored images in the batches."""

from itertools import islice

import pytest
import torch

from torch_vi.gan.data import Batches, DataSet, load

IMAGES = torch.arange(80.0).view(20, 1, 2, 2)
DATA = DataSet(IMAGES.__getitem__, 20, (1, 2, 2), "")


def drawn(count, start=0, **options):
    batches = Batches(DATA, 4, seed=1, **options)
    batches.drawn = start
    return torch.stack([*islice(batches, count)])


def test_half_of_the_images_are_mirrored_and_the_order_stays():
    plain, flipped = drawn(100).flatten(0, 1), drawn(100, flip=True).flatten(0, 1)
    is_mirrored = (flipped == plain.flip(-1)).flatten(1).all(1)
    assert torch.equal(flipped[~is_mirrored], plain[~is_mirrored])
    assert 0.4 < is_mirrored.float().mean() < 0.6
    assert len(flipped.unique(dim=0)) == 2 * len(DATA)


def test_the_flips_are_the_same_after_a_resume_and_over_processes():
    whole = drawn(12, flip=True)
    assert torch.equal(drawn(5, start=7, flip=True), whole[7:])
    shares = [drawn(12, flip=True, rank=rank, world_size=2) for rank in range(2)]
    assert torch.equal(torch.cat(shares, dim=1), whole)


def test_all_the_data_is_each_image_both_ways():
    epoch = torch.cat([*Batches(DATA, 8, seed=0, flip=True).epoch()])
    assert len(epoch) == len(epoch.unique(dim=0)) == 2 * len(DATA)


def test_points_have_no_mirror_image():
    with pytest.raises(ValueError, match="flip is for images"):
        Batches(load("ring"), 4, seed=0, flip=True)
