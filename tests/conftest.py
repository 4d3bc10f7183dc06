import gc
import os

# The problems are tiny, and threads would only wait for each other. This reaches torch, NumPy,
# scikit-learn and every process that a test starts, if it comes before their imports.
os.environ["OMP_NUM_THREADS"] = "1"

import pytest
import torch

torch.set_num_threads(1)  # for when a plugin has imported torch already
gc.set_threshold(50_000)  # each full collection walks through all that torch has imported


@pytest.fixture(autouse=True)
def _seeded():
    torch.default_generator.manual_seed(0)
    if torch.accelerator.is_available():  # seeding absent ones would add 1 ms to each test
        torch.manual_seed(0)


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        default="cpu",
        help="where the contract suite runs, such as cuda. With 'emulated', tensors on the CPU "
        "take the ways of those on an accelerator",
    )
