"""Every code block of the docs runs. Commands get small budgets, and stand-ins for their files."""

import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torch_vi as vi
from tests.docs.pages import PAGES, ROOT, blocks, name_of
from tests.ecosystem.two_processes import SHARDED_EXAMPLE, TORCHRUN
from torch_vi.cli import main

SMALL = ["calls=4", "width=4", "batch_size=4", "samples=20", "gap_steps=0", "features=pixels"]
FILES = {
    "payoffs.csv": "3,-1\n-2,1\n",
    "SiouxFalls_net.tntp": "<END OF METADATA>\n1 2 10 1 1 0.15 4 ;\n1 2 20 1 2 0.15 4 ;\n",
    "SiouxFalls_trips.tntp": "<END OF METADATA>\nOrigin 1\n2 : 30;\n",
}


def pages_with(language):
    found = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", found, ids=name_of)


@pytest.fixture(autouse=True)
def _in_a_home_with_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for name, content in FILES.items():
        Path(name).write_text(content)
    Path("pictures/leaves").mkdir(parents=True)
    for number, pixels in enumerate(np.random.default_rng(0).integers(256, size=(12, 8, 8, 3))):
        Image.fromarray(pixels.astype(np.uint8)).save(f"pictures/leaves/{number}.png")


def test_no_block_is_of_a_kind_that_is_not_run():
    assert [code for page in PAGES for code in blocks(page, "(?!python|sh|yaml|diff|text).*")] == []


@pages_with("python")
@pytest.mark.filterwarnings("ignore:::lightning")
def test_python_runs_and_prints_what_is_shown(page, capsys, monkeypatch):
    monkeypatch.setattr(vi, "METHODS", dict(vi.METHODS))
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), names)
    assert names["vi"] is vi
    printed = capsys.readouterr().out
    assert [shown for shown in blocks(page, "text") if shown not in printed] == []


@pages_with("diff")
@pytest.mark.parametrize("sign", "-+")
def test_both_sides_of_a_diff_run(page, sign):
    for code in blocks(page, "diff"):
        names = {"torch": torch, "G": torch.nn.Linear(1, 1), "D": torch.nn.Linear(1, 1)}
        exec("\n".join(line[1:] for line in code.splitlines() if line[0] in (sign, " ")), names)
        before = names["G"].bias.item()
        names["D"](names["G"](torch.ones(1))).backward()
        names["g_opt"].step()
        assert names["G"].bias.item() != before


@pages_with("yaml")
def test_a_config_runs(page):
    for number, code in enumerate(blocks(page, "yaml")):
        Path(f"{number}.yaml").write_text(code, encoding="utf-8")
        command = "compare" if "methods:" in code else "train"
        assert main(made_small([command, f"{number}.yaml"])) == 0


def made_small(words):
    if words[0] not in ("train", "compare"):
        return words
    stand_in = ["data=pictures/leaves"] if "fashion-mnist" in words else []  # no download
    fewer = ["seeds=[0]", "step_sizes=[1e-3]"] if words[0] == "compare" else []
    return [*words, *SMALL, *stand_in, *fewer]


def as_process(program, words):
    if program == "make":  # a dry run, since these tests are one of its targets
        return ["make", "--dry-run", "--directory", ROOT, *words]
    assert [program, *words[:3]] == ["torchrun", "--nproc-per-node", "2", "-m"]
    return [*TORCHRUN, *words[2:4], *made_small(words[4:])]


@pages_with("sh")
def test_the_commands_run(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "torch-vi":
            assert main(made_small(words)) == 0, line
        elif [program, *words] != ["torchrun", "--nproc-per-node", "2", *SHARDED_EXAMPLE]:
            command = as_process(program, words)
            done = subprocess.run(command, capture_output=True, text=True, timeout=200)
            assert done.returncode == 0, done.stderr[-3000:]
