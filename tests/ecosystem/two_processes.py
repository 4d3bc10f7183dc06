"""The half of test_distributed.py that `torchrun` starts. It saves what it finds, for each rank."""

import os
import sys
import traceback
from collections import Counter
from contextlib import ExitStack
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch
import torch.distributed.checkpoint as dcp
from torch import distributed, nn
from torch.distributed.checkpoint.state_dict import get_state_dict
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

import torch_vi as vi
from tests.ecosystem.toy import Toy, batches, closure_of
from tests.limits import toy as limited
from tests.optim.registry import through_a_file
from tests.quality import toy as watched
from torch_vi.tensors.sharded import local

CAN_SHARD = hasattr(torch.cpu.Stream, "record_event")
NO_SHARDS = "in this release of torch, FSDP2 does not run on a CPU"
TORCHRUN = [
    *(sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"),
    *("--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"),
]
SHARDED_EXAMPLE = ["examples/gan/distributed.py", "--engine", "fsdp"]
"""The docs show this command, and test_examples.py runs it."""
SEEDED = {"generator": 3}
CASES = {
    "auto": {"adversary": True, "refresh_every": 3, "output": "average"},
    "lookahead-minmax": {"base": "auto", "adversary": True, "output": "average"},
    "extra-adam": {"lr": 0.01, "constraint": vi.Box(-0.3, 0.3), "output": vi.outputs.EMA(0.5)},
    "optimistic-adam": {"lr": 0.01, "constraint": vi.Ball(0.5), "weight_decay": 0.1},
    "extragradient": {"lr": 0.3, "constraint": vi.Simplex(), "output": vi.outputs.Best()},
    "same-sample-seg": {"lr": 0.3, "penalty": vi.L1(0.01), "check_finite": True},
    "operator-extrapolation": {"lr": 0.3, "constraint": vi.Simplex(geometry="entropy")},
    "accelerated-mirror-prox": {"constraint": vi.LorentzCone()},
    "adaptive-extragradient": {"lr": 8.0, "output": "average"},
    "block-operator-extrapolation": {"lr": 0.1, "output": "average", **SEEDED},
    "block-mirror-prox": {"lr": 0.3, "lookahead": vi.Lookahead(2), **SEEDED},
    "descent-ascent": {"lr": 0.01, "base": torch.optim.RMSprop, "output": "average"},
}
ROUNDED = {
    "soap": {"base": "soap"},
    "first": {"base": "auto", "edition": 1},
    "second": {"base": "auto", "lookahead": vi.Lookahead()},
    "critic": {"base": "auto", "lookahead": vi.Lookahead(), "adversary": True},
}


class Smoothed(Toy):
    def forward(self, batch, smooth=False):
        if smooth:
            return self.G(batch).square().mean() + self.D(batch).square().mean()
        return super().forward(batch)


def wrapped(engine, model):
    if engine == "ddp":
        return DistributedDataParallel(model)
    if engine == "fsdp":
        fully_shard(model.G)
        fully_shard(model)
    return model


def mine(batch):
    return batch.chunk(2)[distributed.get_rank()] if distributed.is_initialized() else batch


def prepare(name, engine):
    toy, options = Smoothed(), dict(CASES[name])
    if name == "operator-extrapolation":
        for p in toy.parameters():
            p.data.copy_(p.softmax(-1))
    if "generator" in options:
        options["generator"] = torch.Generator().manual_seed(options["generator"])
    model = wrapped(engine, toy)
    return toy, model, vi.METHODS[name](toy.groups(), **options)


def train(name, model, opt, data):
    for batch in map(mine, data):
        smooth = closure_of(partial(model, smooth=True), opt, batch)
        opt.step(closure_of(model, opt, batch), smooth=smooth if "accelerated" in name else None)
        with opt.output(), torch.no_grad():
            model(batch)  # after which FSDP2 holds on to the whole answer


def trajectory(name, engine, folder):
    toy, model, opt = prepare(name, engine)
    with vi.Monitor(opt, folder, every=2) as monitor:
        train(name, model, opt, batches())
    with opt.output():
        answer = toy.flat()
    return [toy.flat(), answer, torch.tensor(monitor.latest["vi/residual"], dtype=torch.float64)]


def penalized_gan(engine):
    """With two losses, a gradient penalty, BatchNorm, spectral norm and several forward passes."""
    torch.manual_seed(0)
    G = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3)).double()
    D = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1)).double()
    opt = vi.SameSampleSEG([*G.parameters(), *D.parameters()], lr=0.1, modules=[G, D])
    G, D = (DistributedDataParallel(n, broadcast_buffers=False) if engine else n for n in (G, D))

    def losses(batch):
        # BatchNorm sees one rank's share, so one process takes the shares in turn.
        shares = [mine(batch)] if engine else batch.chunk(2)
        g_loss = d_loss = 0
        for share in shares:
            real = share.sin().requires_grad_()
            real_score, fake_score = D(real), D(G(share))
            (slope,) = torch.autograd.grad(real_score.sum(), real, create_graph=True)
            g_loss += -fake_score.mean() / len(shares)
            d_loss += (fake_score - real_score + slope.square().mean()).mean() / len(shares)
        vi.backward((g_loss, G), (d_loss, D))

    oracle = vi.MinibatchOracle(batches(), losses)
    for _ in range(4):
        opt.step(oracle)
    return [torch.cat([p.detach().flatten() for p in opt.param_groups[0]["params"]])]


def two_loss_gan(engine):
    """Each player's own pass, with the other one frozen, as FSDP2 needs it."""
    toy = Toy()
    G, D = (fully_shard(net) if engine else net for net in (toy.G, toy.D))
    opt = vi.ExtraAdam(toy.parameters(), lr=0.01)
    for batch in map(mine, batches()):

        def closure(batch=batch):
            opt.zero_grad()
            D.requires_grad_(False)
            D(G(batch)).neg().exp().mean().backward()
            D.requires_grad_(True)
            with torch.no_grad():
                fake = G(batch)
            D(torch.cat([batch, fake])).square().mean().backward()

        opt.step(closure)
    return [toy.flat()]


def with_zero(engine):
    """Each rank keeps the state of some parameters, and they exchange it for a checkpoint."""
    toy, options = Toy(), {"lr": 0.01, "output": vi.outputs.EMA(0.5), "lookahead": vi.Lookahead(2)}
    model = wrapped(engine, toy)
    make = partial(ZeroRedundancyOptimizer, optimizer_class=vi.OptimisticAdam)
    make = make if engine else vi.OptimisticAdam
    opt = make(toy.groups(), **options)
    for index, batch in enumerate(map(mine, batches())):
        closure_of(model, opt, batch)()
        opt.step()
        if engine and index == 2:
            for rank in (0, 1):
                opt.consolidate_state_dict(to=rank)
                if rank == distributed.get_rank():
                    saved = through_a_file(opt.state_dict())
            opt = make(toy.groups())
            opt.load_state_dict(saved)
    return [toy.flat()]


def with_other_rounding(engine, options):
    """Rank 1 finds quite other bases. Under FSDP2, a clamp by hand reaches only rank 0's rows."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 12), nn.Tanh(), nn.Linear(12, 6)).double()
    inputs = torch.randn(45, 16, 8, dtype=torch.float64)
    whole = {"ddp": DistributedDataParallel, "fsdp": fully_shard}.get(engine, lambda m: m)(model)
    opt = vi.GradientDescentAscent(model.parameters(), lr=0.01, eps=1e-6, **options)
    eigh, qr = torch.linalg.eigh, torch.linalg.qr
    with ExitStack() as stack:
        if engine and distributed.get_rank():
            stack.enter_context(
                patch("torch.linalg.eigh", lambda m: eigh(m + m[..., :1] * m[..., :1, :]))
            )
            stack.enter_context(patch("torch.linalg.qr", lambda m: qr(m + 0.1 * m.flip(-2))))
        for batch in map(mine, inputs):
            opt.zero_grad()
            (whole(batch) - batch[:, :6].sin()).square().mean().backward()
            opt.step()
            if options == ROUNDED["second"] and not (engine == "fsdp" and distributed.get_rank()):
                local(model[0].weight.data)[:2].clamp_(-0.1, 0.1)
    weights = [p.full_tensor() if engine == "fsdp" else p for p in model.parameters()]
    return [torch.cat([weight.detach().flatten() for weight in weights])]


def roles_under_zero(edition):
    critic = DistributedDataParallel(nn.Linear(8, 4))  # so each rank gets a single tensor
    opt = ZeroRedundancyOptimizer(
        critic.parameters(), optimizer_class=vi.AutoMinMax, adversary=True, edition=edition
    )
    for _ in range(3):
        critic(torch.ones(2, 8)).sum().backward()
        opt.step()
    return [group.role for group in opt.optim._loop.point.groups]


def backward_under_fsdp():
    toy = wrapped("fsdp", Toy())
    try:
        vi.backward((toy(batches()[0]), toy))
    except RuntimeError as error:
        return str(error)


def collectives(engine, **options):
    """The operations between processes that two steps start, once the gradients are there."""
    toy = Toy()
    model = wrapped(engine, toy)
    matrices = [p for p in toy.parameters() if p.ndim == 2]
    opt = vi.ExtraAdam(
        matrices, output="average", lookahead=vi.Lookahead(1), half_steps=True, **options
    )
    model(mine(batches()[0])).backward()
    with torch.profiler.profile(acc_events=True) as profile:
        opt.step(), opt.step()
    return Counter(event.name for event in profile.events() if event.name.startswith("gloo"))


def blocks_with_seeds_by_rank():
    torch.manual_seed(distributed.get_rank())
    opt = vi.BlockMirrorProx([{"params": [torch.ones(1)]} for _ in range(9)])
    return [opt._draw(iteration) for iteration in range(20)]


def save(name, folder):
    _, model, opt = prepare(name, "fsdp")
    train(name, model, opt, batches()[:3])
    dcp.save(
        dict(zip(("model", "opt"), get_state_dict(model, opt), strict=True)), checkpoint_id=folder
    )


def under_limits(engine):
    """Each rank has half of each batch, and only rank 1 ever states the limit with room."""
    model, rank = limited.new_model(), distributed.get_rank()
    if engine == "fsdp":
        wrapped = fully_shard(model)
    else:
        wrapped = DistributedDataParallel(model, static_graph=engine == "static")
    limits, opt = vi.Limits(model.parameters()), torch.optim.Adam(model.parameters(), 0.02)
    for step in range(200):
        loss, named = limited.stated(wrapped, limited.batch(step).chunk(2)[rank])
        opt.zero_grad()
        limits(loss, **{k: v for k, v in named.items() if rank or k != "room"}).backward()
        opt.step()
        limits.step()
    whole = {k: v.full_tensor() if engine == "fsdp" else v for k, v in model.state_dict().items()}
    return whole, limits.state_dict()


def watched_and_not(folder):
    """Each rank draws other noise, so that DDP's broadcast of the buffers matters."""
    options = {"wrap": DistributedDataParallel, "seed": distributed.get_rank()}
    return [watched.trained(where, **options)[0].state_dict() for where in (folder, None)]


def main(folder):
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", timeout=timedelta(seconds=30))
    rank = distributed.get_rank()
    jobs = {
        "penalized": partial(penalized_gan, "ddp"),
        "two losses": partial(two_loss_gan, "fsdp"),
        "zero": partial(with_zero, "ddp"),
        "blocks": blocks_with_seeds_by_rank,
        "ddp ball": partial(collectives, "ddp", constraint=vi.Ball(1)),
        "fsdp box": partial(collectives, "fsdp", constraint=vi.Box(-1, 1), penalty=vi.L1(0.1)),
        "fsdp rows": partial(collectives, "fsdp", constraint=vi.Simplex()),
        "fsdp ball": partial(collectives, "fsdp", constraint=vi.Ball(1)),
    }
    for name in CASES:
        for engine in ("ddp", "fsdp"):
            logs = folder / f"logs of rank {rank}" / name / engine
            jobs[f"{engine} {name}"] = partial(trajectory, name, engine, logs)
        jobs[f"saved {name}"] = partial(save, name, folder / name)
    for name, options in ROUNDED.items():
        for engine in ("ddp", "fsdp"):
            jobs[f"rounded {engine} {name}"] = partial(with_other_rounding, engine, options)
    jobs |= {f"limits {e}": partial(under_limits, e) for e in ("ddp", "static", "fsdp")}
    jobs["watched"] = partial(watched_and_not, folder / "watched")
    jobs["roles"] = lambda: [*roles_under_zero(1), *roles_under_zero(2)]
    jobs["backward"] = backward_under_fsdp
    results = {}
    for key, job in jobs.items():
        try:
            results[key] = job()
        except Exception:  # so that one failure is one failed test
            results[key] = RuntimeError(traceback.format_exc())
    torch.save(results, folder / f"{rank}.pt")
    distributed.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
    os._exit(0)  # FSDP2 keeps gloo's threads alive, and they can abort Python's own shutdown
