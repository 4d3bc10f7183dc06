"""Whole iterations of `torch-vi train`, beside the loops that people write with torch's Adam."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import softplus

from speed.timing import Job, Settings, in_turns, print_table
from torch_vi.cli import config
from torch_vi.gan import data, models, settings
from torch_vi.gan.team import Team
from torch_vi.gan.training import Training

ITERATIONS = 10  # in a round: one period of Lookahead
SHAPE = (1, 28, 28)
ALTERNATING, SIMULTANEOUS = "plain alternating loop", "plain simultaneous loop"
RUNS = {  # the changes to the config, the calls in an iteration, and the plain loop to compare with
    "`fashion-mnist-tuned`": ([], 2, ALTERNATING),
    "with `method=operator-extrapolation`": (["method=operator-extrapolation"], 1, SIMULTANEOUS),
    "with `method=same-sample-seg`": (["method=same-sample-seg"], 2, SIMULTANEOUS),
}


def plain_loops(chosen: settings.Settings, device: torch.device) -> dict[str, Job]:
    """They have no EMA, no check for NaN, and one batch that is always ready."""
    networks = models.MODELS[chosen.model](SHAPE, chosen.latent_dim, chosen.width)
    G, D = (network.to(device) for network in networks)
    g_opt, d_opt = (torch.optim.Adam(net.parameters(), 2e-4, (0.0, 0.99)) for net in (G, D))
    real = torch.rand(chosen.batch_size, *SHAPE, device=device) * 2 - 1

    def generate() -> torch.Tensor:
        return G(torch.randn(chosen.batch_size, chosen.latent_dim, device=device))

    def alternating() -> None:
        d_opt.zero_grad()
        with torch.no_grad():
            fake = generate()
        (softplus(-D(real)).mean() + softplus(D(fake)).mean()).backward()
        d_opt.step()
        g_opt.zero_grad()
        softplus(-D(generate())).mean().backward()
        g_opt.step()

    def simultaneous() -> None:
        d_opt.zero_grad()
        g_opt.zero_grad()
        scores = D(generate())
        softplus(-scores).mean().backward(inputs=list(G.parameters()), retain_graph=True)
        (softplus(-D(real)).mean() + softplus(scores).mean()).backward(inputs=list(D.parameters()))
        d_opt.step()
        g_opt.step()

    return {ALTERNATING: alternating, SIMULTANEOUS: simultaneous}


def report(how: Settings) -> None:
    def read(changes: list[str]) -> settings.Settings:
        return settings.Settings.from_dict(config.read("fashion-mnist-tuned", changes))

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "noise.npy")
        np.save(path, torch.randint(256, (4096, *SHAPE), dtype=torch.uint8).numpy())
        images = data.load(str(path))
        jobs = plain_loops(read([]), how.device)
        for name, (changes, _, _) in RUNS.items():
            jobs[name] = Training(read(changes), images, Team(how.device)).step
        times = in_turns(jobs, how, repeats=ITERATIONS)

    def row(name: str, calls: int, plain: str) -> list[str]:
        plain_calls = 2 if plain == ALTERNATING else 1
        return [
            name,
            f"{1e3 * times.median(name) / calls:.1f}",
            f"{1e3 * times.median(plain) / plain_calls:.1f}, {plain.split()[1]}",
            f"{times.ratio(name, plain) * plain_calls / calls:.2f}",
        ]

    print_table(
        "Training a DCGAN, in ms per gradient evaluation",
        ["Run", "Ours", "A plain loop with default Adam", "Ratio"],
        (row(name, calls, plain) for name, (_, calls, plain) in RUNS.items()),
    )
