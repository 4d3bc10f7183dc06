"""A small zero-sum game between two networks, for comparing one training loop with another."""

import torch
from torch import nn

import torch_vi as vi

STEPS = 6


class Toy(nn.Module):
    """Its output is the value, which G minimizes and D maximizes. It is a mean over the batch."""

    def __init__(self, dtype=torch.float64):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.G = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 3)).to(dtype)
            self.D = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1, bias=False)).to(
                dtype
            )

    def forward(self, batch):
        real, fake = self.D(torch.cat([batch.sin(), self.G(batch)])).chunk(2)
        return (real - fake).mean()

    def groups(self):
        g, d = list(self.G.parameters()), list(self.D.parameters())
        return [{"params": g}, {"params": d, "maximize": True}]

    def flat(self):
        whole = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in self.parameters())
        return torch.cat([p.detach().flatten() for p in whole])


def batches(count=STEPS, dtype=torch.float64):
    return list(torch.randn(count, 8, 3, generator=torch.Generator().manual_seed(1)).to(dtype))


def closure_of(model, opt, batch):
    def closure():
        opt.zero_grad()
        value = model(batch)
        value.backward()
        return value

    return closure


def extra_adam(groups):
    return vi.ExtraAdam(groups, lr=0.01, half_steps=True)


def plain_loop(make=extra_adam, *, with_closure, data=None, dtype=torch.float64):
    """The parameters after one `step` for each batch."""
    model = Toy(dtype)
    opt = make(model.groups())
    for batch in batches(dtype=dtype) if data is None else data:
        if with_closure:
            opt.step(closure_of(model, opt, batch))
        else:
            closure_of(model, opt, batch)()
            opt.step()
    return model.flat()


def assert_same(first, second, atol=1e-12):
    torch.testing.assert_close(first, second, rtol=0, atol=atol)
