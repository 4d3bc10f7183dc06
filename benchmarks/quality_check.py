"""Checks the default distance of vi.Quality, and prints the tables of quality_check.md.

python benchmarks/quality_check.py --data FOLDER
"""

import argparse
import os
from collections.abc import Iterator

import torch
from scipy.stats import spearmanr
from speed.auto import networks
from speed.timing import print_table
from suite import real_data
from suite.tasks.parts import descend
from torch import Tensor
from torch.nn import functional

import torch_vi as vi
from torch_vi.quality.pretrained import Pretrained

PRETRAINED = "timm/resnet18.a1_in1k"
OPTIMIZERS = {
    "AutoMinMax": vi.AutoMinMax,
    "Adam": lambda params, adversary: torch.optim.Adam(params, 5e-4, betas=(0.5, 0.999)),
}


def blurred(samples: Tensor, radius: int) -> Tensor:
    """A table's rows are drawn toward their mean."""
    if samples.ndim == 4:
        padded = functional.pad(samples, 4 * [radius], mode="replicate")
        return functional.avg_pool2d(padded, 2 * radius + 1, 1)
    if samples.shape[1] == real_data.SAMPLES:
        return functional.avg_pool1d(samples, 2 * radius + 1, 1, radius)
    return samples.lerp(samples.mean(0), radius / 5)


def faults(name: str, data: Tensor, labels: Tensor) -> list[str]:
    """Half of the data are the real ones, and the others stand in for samples."""
    half = len(data) // 2
    quality, unseen, labels = vi.Quality(data[:half]), data[half:], labels[half:]
    good, places = unseen[: quality.count], torch.arange(quality.count)
    kept = [unseen[labels < count] for count in (8, 5, 2)]
    series = [
        [good],
        [good + size * data.std() * torch.randn_like(good) for size in (0.05, 0.15, 0.5)],
        [blurred(good, radius) for radius in (1, 2, 4)],
        [rows[places % len(rows)] for rows in kept],
        [good[places % count] for count in (100, 20, 3)],
    ]
    return [name, *(", ".join(f"{quality(s).distance:.3f}" for s in sets) for sets in series)]


def checkpoints(real: Tensor, optimizer: str) -> Iterator[Tensor]:
    """Samples of a small DCGAN, in the course of its training."""
    generator, critic = networks((16, 32, 64))
    g_opt, d_opt = (
        OPTIMIZERS[optimizer](player.parameters(), adversary=player is critic)
        for player in (generator, critic)
    )
    for step in range(1, 1201):
        fake, batch = generator(torch.randn(32, 100, 1, 1)), real[torch.randint(len(real), (32,))]
        scores = torch.cat([-critic(batch), critic(fake.detach())])
        descend(d_opt, 2 * functional.softplus(scores).mean())
        descend(g_opt, functional.softplus(-critic(fake)).mean())
        if step % 150 == 0:
            with torch.no_grad():
                samples = generator(torch.randn(500, 100, 1, 1))
            yield samples


def agreement(real: Tensor) -> float:
    network = Pretrained(PRETRAINED, 96, torch.device("cpu"))
    judges = vi.Quality(real), vi.Quality(real[:1000], features=network)
    found = [
        [judge(samples).distance for judge in judges]
        for optimizer in OPTIMIZERS
        for samples in checkpoints(real, optimizer)
    ]
    return float(spearmanr(found).statistic)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=real_data.SOURCES)
    parser.add_argument("--data", default=".", help="the folder of the data files")
    os.environ[real_data.FOLDER_VARIABLE] = parser.parse_args().data
    torch.manual_seed(0)
    rows, widths = real_data.census()
    sets = {
        "photographs": real_data.photographs(32),
        "census": (rows, rows.split(widths, 1)[2].argmax(1) % 10),
        "speech": real_data.speech(),
    }
    header = ["Data", "Unharmed", "Noise", "Blur", "Dropped classes", "Collapse"]
    print_table("The distance under faults", header, (faults(k, *v) for k, v in sets.items()))
    images, labels = sets["photographs"]
    rows = ([str(k), f"{agreement(images[labels == k]):.2f}"] for k in (0, 5))
    print_table(f"Agreement with {PRETRAINED}", ["Class", "Rank correlation"], rows)


if __name__ == "__main__":
    main()
