"""Measure the optimizers' speed and memory, and print the tables of step_time.md.

    python benchmarks/step_time.py [SECTION ...] [--rounds N] [--device D]

What is compared takes turns within each round, so that a change in the machine's speed falls on
all alike, and the tables give medians over rounds.
"""

import argparse
import platform

import torch
from speed import (
    auto,
    blocks,
    launches,
    limits,
    methods,
    monitoring,
    options,
    overhead,
    peers,
    projections,
    training,
)
from speed.timing import Settings

SECTIONS = {
    "peers": peers.report,
    "options": options.report,
    "auto": auto.report,
    "launches": launches.report,
    "overhead": overhead.report,
    "methods": methods.report,
    "projections": projections.report,
    "training": training.report,
    "monitor": monitoring.report,
    "limits": limits.report,
    "blocks": blocks.report,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--device", type=torch.device, default="cpu")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"unknown section {unknown[0]!r}. The choices are: {', '.join(SECTIONS)}")
    if arguments.rounds < 1:
        parser.error(f"--rounds must be at least 1, but is {arguments.rounds}")

    print(f"torch {torch.__version__}, {platform.machine()}, {torch.get_num_threads()} threads")
    for name in arguments.sections or SECTIONS:
        torch.manual_seed(0)
        SECTIONS[name](Settings(arguments.rounds, arguments.device))


if __name__ == "__main__":
    main()
