"""Trains `images` on CIFAR-10, prints the table of gans.md, and draws its picture.

python benchmarks/photographs.py --data FOLDER --out FOLDER
"""

import argparse
import os
from pathlib import Path

import torch
from speed.timing import print_table
from suite import real_data
from torch import Tensor

import torch_vi as vi
from torch_vi import cli
from torch_vi.gan import data, files, pictures
from torch_vi.gan.sampling import sample_run
from torch_vi.quality.pretrained import Pretrained

PICTURE = Path(__file__).resolve().parents[1] / "docs/images/photographs.png"
CPU = torch.device("cpu")
CLASSES, SEEDS = ("horse", "ship"), (0, 1)
RECIPES = {"images-plain": [], "images": ["flip=true"]}
CONDITIONAL = ("conditional=true", "flip=true", "calls=40000")
COUNT = 1000


def trained(folder: Path, *words: str) -> Path:
    """A finished run is kept, and an unfinished one goes on."""
    if not (files.holds_run(folder) and files.load_result(folder).status == "finished"):
        quiet = ["threads=1", "gap_steps=0", "samples=500", "evaluate_every=100000"]
        if status := cli.main(["train", *words, *quiet, "--out", str(folder), "--resume"]):
            raise SystemExit(status)
    return folder


def generated(run: Path, count: int, seed: int = 0, only: str | None = None) -> Tensor:
    stored = files.load_checkpoint(run)
    return torch.cat([*sample_run(stored, count, seed, device=CPU, may_import=False, only=only)])


def real(folder: Path, count: int) -> Tensor:
    images = data.load(str(folder))
    return images[torch.randperm(len(images), generator=torch.Generator().manual_seed(0))[:count]]


def rows(root: Path, part: str, runs: dict[str, Path], network: Pretrained) -> list[list[str]]:
    """The first is for the training images, which show what a perfect generator would get."""
    quality = vi.Quality(real(root / "test" / part, COUNT), features=network)

    def scores(images: Tensor) -> list[str]:
        found = quality(images)
        return [f"{found.distance:.1f}", f"{found.precision:.2f}", f"{found.recall:.2f}"]

    table = [["the training images", "", *scores(real(root / "train" / part, COUNT))]]
    for name, run in runs.items():
        seconds = files.load_result(run).cpu_seconds
        table.append([name, f"{seconds:.0f}", *scores(generated(run, COUNT))])
    return [[part or "all ten", *row] for row in table]


def draw(root: Path) -> None:
    shown = {f"{part}s": generated(root / f"images-{part}-0", 100) for part in CLASSES}
    every = root / "images-all"
    classes = enumerate(files.load_checkpoint(every)["classes"])
    shown["ten classes, one in each row"] = torch.cat([generated(every, 10, *c) for c in classes])
    grids = {caption: pictures.draw(images) for caption, images in shown.items()}
    pictures.save(pictures.side_by_side(grids), PICTURE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=real_data.SOURCES)
    parser.add_argument("--data", default=".", help="the folder of the data files")
    parser.add_argument("--out", type=Path, required=True, help="for the images and the runs")
    arguments = parser.parse_args()
    os.environ[real_data.FOLDER_VARIABLE], root = arguments.data, arguments.out
    if not (root / "train").exists():
        real_data.unpack_photographs(root)
    runs = {
        part: {
            f"`{name}`, seed {seed}": trained(
                root / f"{name}-{part}-{seed}", name, f"data={root}/train/{part}", f"{seed=}", *more
            )
            for name, more in RECIPES.items()
            for seed in SEEDS
        }
        for part in CLASSES
    }
    every = trained(root / "images-all", "images", f"data={root}/train", *CONDITIONAL)
    runs[""] = {"`images`, conditional": every}

    network = Pretrained("timm/resnet18.a1_in1k", 96, CPU)
    header = ["Class", "Samples", "CPU seconds", "Distance", "Precision", "Recall"]
    table = (row for part in runs for row in rows(root, part, runs[part], network))
    print_table("Photographs", header, table)
    draw(root)


if __name__ == "__main__":
    main()
