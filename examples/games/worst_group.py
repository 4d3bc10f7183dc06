"""Robust classification: minimize the worst group's loss, not the mean loss.

The groups are the ten classes of scikit-learn's handwritten digits, three of which are made rare in
training. An adversary weighs the groups: min over the model, max over weights on a simplex.
"""

import numpy as np
import torch
from experiment import configure, print_table
from sklearn.datasets import load_digits
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot

import torch_vi as vi

config = configure(__doc__)
pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
pixels = pixels / 16 - 0.3


def by_group(values: Tensor, groups: Tensor) -> Tensor:
    members = one_hot(groups, 10).to(values)
    return values @ members / members.sum(0)


def measures(objective: str, seed: int) -> list[float]:
    torch.manual_seed(seed)
    train, test = torch.randperm(len(labels)).chunk(2)
    is_rare = torch.isin(labels[train], torch.tensor(config.rare))
    train = train[~is_rare | (torch.arange(len(train)) % config.one_in == 0)]
    model = torch.nn.Linear(64, 10)
    counts = labels[train].bincount() if objective == "mean" else torch.ones(10)
    weights = (counts / counts.sum()).requires_grad_(objective == "worst group")

    def group_losses() -> Tensor:
        losses = cross_entropy(model(pixels[train]), labels[train], reduction="none")
        return by_group(losses, labels[train])

    opt = vi.ExtraGradient(
        [
            {"params": model.parameters(), "weight_decay": config.weight_decay},
            {"params": [weights], "maximize": True, "constraint": vi.Simplex(geometry="entropy")},
        ],
        lr=config.lr,
    )

    def closure() -> None:
        opt.zero_grad()
        (weights @ group_losses()).backward()

    for _ in range(config.iterations):
        opt.step(closure)
    accuracy = by_group((model(pixels[test]).argmax(1) == labels[test]).double(), labels[test])
    return [group_losses().max().item(), accuracy.min().item(), accuracy.mean().item()]


def row(objective: str) -> list[object]:
    runs = [measures(objective, config.seed + run) for run in range(config.runs)]
    return [objective, *np.mean(runs, axis=0).tolist()]


print_table(
    ["objective", "worst training loss", "worst test accuracy", "mean test accuracy"],
    map(row, ["mean", "groups weighted equally", "worst group"]),
)
