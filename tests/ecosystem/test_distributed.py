"""Two gloo processes on this machine, against one process on the joined batches."""

import subprocess
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from tests.ecosystem import two_processes as run
from tests.ecosystem.toy import assert_same, batches
from tests.limits import toy as limited

every_case = pytest.mark.parametrize("name", run.CASES)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    command = [*run.TORCHRUN, "-m", "tests.ecosystem.two_processes", folder]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr[-3000:]
    return folder


@pytest.fixture(scope="module")
def on_each_rank(folder):
    ranks = [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in (0, 1)]

    def results(key):
        for rank in ranks:
            if isinstance(rank[key], Exception):
                if not run.CAN_SHARD and "record_event" in str(rank[key]):
                    pytest.skip(run.NO_SHARDS)
                raise rank[key]
        return [rank[key] for rank in ranks]

    return results


@every_case
@pytest.mark.parametrize("engine", ["ddp", "fsdp"])
def test_the_iterate_the_output_and_the_residual_match(name, engine, on_each_rank, tmp_path):
    expected = run.trajectory(name, None, tmp_path)
    for found in on_each_rank(f"{engine} {name}"):
        assert_same(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("key", "job"), [("penalized", run.penalized_gan), ("two losses", run.two_loss_gan)]
)
def test_a_gan_with_a_loss_for_each_player(key, job, on_each_rank):
    for found in on_each_rank(key):
        assert_same(found, job(None), atol=1e-9)


def test_zero_redundancy_trains_and_resumes_with_an_output(on_each_rank):
    for found in on_each_rank("zero"):
        assert_same(found, run.with_zero(None), atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", run.ROUNDED)
@pytest.mark.parametrize("engine", ["ddp", "fsdp"])
def test_all_ranks_take_the_first_ones_bases(name, engine, on_each_rank):
    for found in on_each_rank(f"rounded {engine} {name}"):
        assert_same(found, run.with_other_rounding(None, run.ROUNDED[name]), atol=1e-6)


def test_zero_redundancy_guesses_the_role_from_the_whole_group(on_each_rank):
    assert on_each_rank("roles") == 2 * [["critic", "critic"]]


def test_backward_names_the_way_out_under_fsdp(on_each_rank):
    assert all("requires_grad_(False)" in message for message in on_each_rank("backward"))


@every_case
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_checkpoint_of_two_ranks_loads_on_one(name, folder, on_each_rank, tmp_path):
    on_each_rank(f"saved {name}")
    toy, model, opt = run.prepare(name, None)
    state = dict(zip(("model", "opt"), get_state_dict(model, opt), strict=True))
    dcp.load(state, checkpoint_id=folder / name)
    set_state_dict(model, opt, model_state_dict=state["model"], optim_state_dict=state["opt"])
    run.train(name, model, opt, batches()[3:])
    last = toy.flat()
    with opt.output():
        assert_same([last, toy.flat()], run.trajectory(name, None, tmp_path)[:2], atol=1e-9)


def test_rank_zero_alone_writes(folder):
    assert list((folder / "logs of rank 0").rglob("events.*"))
    assert not (folder / "logs of rank 1").exists()


def test_only_a_constraint_that_couples_shards_communicates(on_each_rank):
    for key in ("ddp ball", "fsdp box", "fsdp rows"):
        assert on_each_rank(key) == [{}, {}]
    assert all(on_each_rank("fsdp ball"))


def test_ranks_with_seeds_of_their_own_draw_the_same_blocks(on_each_rank):
    first, second = on_each_rank("blocks")
    assert first == second
    assert len(set(first)) > 1


@pytest.mark.parametrize("engine", ["ddp", "static", "fsdp"])
def test_limits_hold_and_all_ranks_have_the_same_multipliers(engine, on_each_rank):
    first, second = on_each_rank(f"limits {engine}")
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    (model := limited.new_model()).load_state_dict(first[0])
    limited.assert_limits_hold(model)


def test_watching_the_samples_changes_no_bit_under_ddp(on_each_rank):
    for watched, plain in on_each_rank("watched"):
        torch.testing.assert_close(watched, plain, rtol=0, atol=0)
