"""Small runs of the commands, in this process or in one that can be sent signals."""

import multiprocessing
import time

import torch

from torch_vi.cli import main

SMALL = ["calls=40", "width=16", "samples=50", "gap_steps=1", "log_every=5"]


def words_for(folder, *words, name="digits"):
    return ["train", name, *SMALL, "--out", str(folder), *words]


def train(folder, *words, name="digits"):
    return main(words_for(folder, *words, name=name))


def start(words, **environment):
    program = (
        f"import os, sys, torch_vi.cli; os.environ.update({environment!r}); "
        f"sys.exit(torch_vi.cli.main({words!r}))"
    )
    return execute(program)


def execute(program, **names):
    """Forked from a server that has done the imports."""
    context = multiprocessing.get_context("forkserver")
    slow = ["torch_vi.cli", "torch._dynamo", "torchvision", "torch.utils.tensorboard"]
    context.set_forkserver_preload([*slow, "sklearn.datasets", "sklearn.cluster"])
    process = context.Process(target=exec, args=(program, names), daemon=True)
    process.start()
    return process


def wait_for(condition, process):
    while not condition():
        assert process.is_alive() or condition()
        time.sleep(0.01)


def checkpoint(folder):
    return torch.load(folder / "checkpoint.pt", weights_only=True)


def assert_same_state(first, second):
    def plain(value):
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items() if key != "settings"}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return value.tolist() if isinstance(value, torch.Tensor) else value

    ours, theirs = plain(checkpoint(first)), plain(checkpoint(second))
    assert [key for key in ours if ours[key] != theirs[key]] == []
