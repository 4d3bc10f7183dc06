"""Time an optimizer's iteration on ResNet-18's parameters, in steps of torch's fused Adam.

    python benchmarks/step_time.py [--rounds N] [--device D]

The gradients are fixed, so only the optimizers are timed. They take turns within each round, so
that a change in the machine's speed falls on all alike, and the table gives medians over rounds.
"""

import argparse
import platform
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial

import torch
import torchvision
from cooper.optim import ExtraAdam as CooperExtraAdam
from torch.optim import Optimizer
from torch.profiler import ProfilerActivity, profile

import torch_vi as vi

BASELINE = "torch.optim.Adam(fused=True)"
OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    BASELINE: partial(torch.optim.Adam, fused=True),
    "vi.ExtraAdam": vi.ExtraAdam,
    "vi.OptimisticAdam": vi.OptimisticAdam,
    "cooper.optim.ExtraAdam": CooperExtraAdam,
}


def resnet_parameters(device: torch.device) -> list[torch.Tensor]:
    parameters = list(torchvision.models.resnet18().to(device).parameters())
    for parameter in parameters:
        parameter.grad = torch.randn_like(parameter)
    return parameters


def iterate(opt: Optimizer) -> None:
    if isinstance(opt, vi.ExtraGradient | CooperExtraAdam):
        opt.extrapolation()
    opt.step()


def seconds(opt: Optimizer, device: torch.device) -> float:
    synchronize = torch.get_device_module(device).synchronize
    synchronize()
    start = time.perf_counter()
    iterate(opt)
    synchronize()
    return time.perf_counter() - start


def state_bytes(opt: Optimizer) -> int:
    values = [value for state in opt.state.values() for value in state.values()]
    return sum(value.nbytes for value in values if isinstance(value, torch.Tensor))


def allocated_bytes(opt: Optimizer) -> int:
    """All memory that one iteration asks for, whether or not it is freed again."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True, acc_events=True) as run:
        iterate(opt)
    usage = [(e.self_cpu_memory_usage, e.self_device_memory_usage) for e in run.events()]
    return sum(max(host, 0) + max(device, 0) for host, device in usage)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--device", type=torch.device, default="cpu")
    arguments = parser.parse_args()
    device = arguments.device
    warnings.filterwarnings("ignore", module="cooper")

    optimizers = {name: make(resnet_parameters(device)) for name, make in OPTIMIZERS.items()}
    times: dict[str, list[float]] = {name: [] for name in optimizers}
    for _ in range(arguments.rounds):
        for name, opt in optimizers.items():
            iterate(opt)  # so that none starts on a cache that another has filled
            times[name].append(seconds(opt, device))

    allocated = {name: allocated_bytes(opt) for name, opt in optimizers.items()}
    size = sum(parameter.nbytes for parameter in resnet_parameters(device))
    print(f"torch {torch.__version__}, {platform.machine()}, {torch.get_num_threads()} threads\n")
    print(
        "| optimizer | ms per iteration | fused Adam steps | state / parameters | bytes allocated |"
    )
    print("| --- | --- | --- | --- | --- |")
    for name, opt in optimizers.items():
        ratio = statistics.median(a / b for a, b in zip(times[name], times[BASELINE], strict=True))
        print(
            f"| `{name}` | {1000 * statistics.median(times[name]):.1f} | {ratio:.2f} "
            f"| {state_bytes(opt) / size:.1f} | {allocated[name]:,} |"
        )


if __name__ == "__main__":
    main()
