"""The other tests leave out what a method refuses, so here the refusals are held to their table."""

import pytest
import torch

from tests.optim.refusals import REFUSALS
from tests.optim.registry import METHODS, build, every_method


@every_method
@pytest.mark.parametrize("row", REFUSALS.values(), ids=REFUSALS)
def test_a_method_refuses_what_is_listed_and_takes_the_rest(name, row):
    params = [torch.full((2, 4), 0.25)]
    if message := row.message(name):
        with pytest.raises((TypeError, ValueError), match=message):
            build(name, params, **row.example)
    else:
        assert row.example.items() <= build(name, params, **row.example).param_groups[0].items()


def test_the_table_names_only_methods_and_each_row_applies_to_its_example():
    for row in REFUSALS.values():
        assert {*" ".join(row.methods.values()).split()} <= METHODS.keys()
        assert [other for other in REFUSALS.values() if other.applies(row.example)] == [row]
