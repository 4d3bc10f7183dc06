"""Whatever happens to a run, nothing is lost."""

import errno
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.cli.commands import assert_same_state, checkpoint, start, train, wait_for, words_for
from tests.ecosystem.two_processes import TORCHRUN
from tests.gan.small import ALL_STABILIZERS
from torch_vi.cli import main
from torch_vi.gan import files

# Buffers, two kinds of noise, several epochs, and all that remembers earlier batches.
RICH = [
    "model=resize-conv",
    "width=2",
    "spectral_norm=true",
    "gradient_penalty=1",
    "batch_size=128",
]
RICH += ["calls=72", "evaluate_every=12", "checkpoint_every=3", "finite_difference=0.01"]
RICH += [f"{key}={value}" for key, value in ALL_STABILIZERS.items()]


def calls_saved(folder):
    return files.load_result(folder).calls


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert train(folder, *RICH) == 0
    return folder


def test_a_run_that_is_killed_again_and_again_ends_where_an_unbroken_one_does(unbroken, tmp_path):
    for calls, delay in [(None, 0.0), (1, 0.03), (20, 0.05), (42, 0.01)]:
        process = start(words_for(tmp_path, *RICH, "--resume"))
        wait_for(lambda least=calls: least is None or calls_saved(tmp_path) >= least, process)
        time.sleep(delay)
        process.kill()
        process.join()
    assert train(tmp_path, *RICH, "--resume") == 0
    assert_same_state(tmp_path, unbroken)
    for tag in ("loss/generator", "augment/probability", "quality/frechet_distance"):
        curves = [EventAccumulator(str(f)).Reload().Scalars(tag) for f in (tmp_path, unbroken)]
        ours, theirs = ({event.step: event.value for event in curve} for curve in curves)
        assert ours == theirs


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_run_first(number, unbroken, tmp_path):
    process = start(words_for(tmp_path, *RICH, "checkpoint_every=null", "evaluate_every=1000"))
    wait_for((tmp_path / "result.json").exists, process)
    time.sleep(0.05)
    os.kill(process.pid, number)
    process.join()
    assert process.exitcode == 128 + number
    assert 0 < calls_saved(tmp_path) < 72
    assert main(["train", str(tmp_path / "config.yaml"), "--out", str(tmp_path), "--resume"]) == 0
    assert_same_state(tmp_path, unbroken)


@pytest.mark.parametrize("name", ["checkpoint.pt", "real_and_generated.png", "result.json"])
def test_a_full_disk_leaves_the_old_file_whole(name, tmp_path, monkeypatch, capsys):
    assert train(tmp_path / "whole", "calls=20") == train(tmp_path / "run", "calls=10") == 0
    before, sync = (tmp_path / "run" / name).read_bytes(), os.fsync

    def fill_up(descriptor):
        if (tmp_path / "run" / f".{name}.partial").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        assert train(tmp_path / "run", "calls=20", "--resume") == 1
    assert f"{name}: No space left" in capsys.readouterr().err
    assert (tmp_path / "run" / name).read_bytes() == before
    assert not list(tmp_path.glob("run/*.partial"))
    assert train(tmp_path / "run", "calls=20", "--resume") == 0
    assert_same_state(tmp_path / "run", tmp_path / "whole")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("digits-seg", "loss"),  # in the iteration's second call
        ("digits", "generator's output"),  # one call, so the checkpoint's check comes first
    ],
)
def test_a_run_that_diverges_says_so_and_keeps_a_good_checkpoint(tmp_path, capsys, name, cause):
    assert train(tmp_path, "optimizer.lr=1e30", "checkpoint_every=1", name=name) == 1
    assert f"{cause} became NaN or infinite" in capsys.readouterr().err
    assert all(value.isfinite().all() for value in checkpoint(tmp_path)["generator"].values())
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "diverged"


def test_a_run_is_neither_overwritten_nor_resumed_as_another(unbroken, capsys):
    before = {path: path.read_bytes() for path in unbroken.glob("[!.]*")}
    for words, message in [
        ([], "already holds a run"),
        (["--resume", "seed=5"], "seed is 5, but the run began with 0"),
    ]:
        assert train(unbroken, *RICH, *words) == 2
        assert message in capsys.readouterr().err
    with files.locked(unbroken):
        assert train(unbroken, *RICH, "--resume") == 2
    assert "another process" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in unbroken.glob("[!.]*")} == before


def test_the_data_may_move_but_not_change_unasked(tmp_path, capsys):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).random((70, 4, 4)))
    assert train(tmp_path / "run", f"data={tmp_path}/a.npy", "calls=2") == 0
    (tmp_path / "a.npy").rename(tmp_path / "b #2.npy")
    assert train(tmp_path / "run", f"data={tmp_path}/b #2.npy", "calls=4", "--resume") == 0
    np.save(tmp_path / "b #2.npy", np.random.default_rng(1).random((70, 4, 4)))
    assert train(tmp_path / "run", f"data={tmp_path}/b #2.npy", "calls=6", "--resume") == 2
    assert "has changed since" in capsys.readouterr().err
    assert train(tmp_path / "run", f"data={tmp_path}/b #2.npy", "--resume", "--data-changed") == 0


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    """A run's folder, and what its two processes printed, which ends with their threads' names.

    They are fresh interpreters, since the threads depend on what is imported before the group.
    """
    folder = tmp_path_factory.mktemp("launched")
    program = f"""
from pathlib import Path
from torch_vi.cli import main

assert main({words_for(folder, *RICH)!r}) == 0
print("threads", [path.read_text() for path in Path("/proc/self/task").glob("*/comm")])
"""
    launch = [*TORCHRUN, "--no-python", sys.executable, "-c", program]
    done = subprocess.run(launch, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr[-3000:]
    return folder, done.stdout


def test_two_processes_stop_together_and_resume_bit_for_bit(launched, tmp_path, capsys):
    whole, printed = launched
    assert printed.count("Trained with") == len(list(whole.glob("events*"))) == 1
    first, second = checkpoint(whole)["processes"]
    assert not torch.equal(first["random"]["cpu"], second["random"]["cpu"])
    # Spectral norm's vectors follow from the weights alone, so the two had the same weights.
    torch.testing.assert_close(first["buffers"][1], second["buffers"][1], rtol=0, atol=0)

    def pair():
        with socket.create_server(("127.0.0.1", 0)) as probe:
            place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
        words = words_for(tmp_path, *RICH, "--resume")
        return [start(words, WORLD_SIZE="2", RANK=r, LOCAL_RANK=r, **place) for r in "01"]

    def exit_codes(processes):
        return [process.join(120) or process.exitcode for process in processes]

    processes = pair()
    wait_for(lambda: calls_saved(tmp_path), processes[0])
    processes[1].terminate()
    assert exit_codes(processes) == [128 + signal.SIGTERM] * 2
    assert train(tmp_path, *RICH, "--resume") == 2
    assert "began on 2" in capsys.readouterr().err
    assert exit_codes(pair()) == [0, 0]
    assert_same_state(tmp_path, whole)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the names of threads from /proc")
def test_two_processes_leave_no_thread_that_could_abort_their_exit(launched):
    threads = re.findall(r"\['.*?'\]", launched[1])
    assert len(threads) == 2
    assert "gloo" not in "".join(threads)
