"""A pickle names the module of each of its classes, so the released names must lead to them."""

import pickle

import pytest

from torch_vi.games import Traffic
from torch_vi.games.traffic import plans, roads, tntp
from torch_vi.optim import AMP, Certificate


@pytest.mark.parametrize(
    ("module", "moved"),
    [
        ("optim.accelerated", AMP),
        ("optim.certificate", Certificate),
        ("optim._core.certificate", Certificate),
        ("games.traffic", Traffic),
        ("games.plans", plans.Plan),
        ("games.roads", roads.Costs),
        ("games.roads", roads.Router),
        ("games.tntp", tntp.Link),
        ("games.tntp", tntp.Trip),
    ],
)
def test_a_pickle_finds_a_class_that_moved(module, moved):
    assert pickle.loads(f"ctorch_vi.{module}\n{moved.__name__}\n.".encode()) is moved
