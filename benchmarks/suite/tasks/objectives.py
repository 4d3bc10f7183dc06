"""Min-max problems that are not GANs."""

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss, one_hot

from suite.data import constants, digits
from suite.tasks.parts import Game, Make, descend, mlp


def lagrangian(make: Make) -> Game:
    """A network learns how much power to give each of eight users, under a quota for each.

    It maximizes the mean of Σ log(1 + gain · power), less the cost of the power. Each user's mean
    power has a limit, and each limit has a multiplier. Water-filling gives the exact solution, and
    the score is the distance to it.
    """
    limits = torch.linspace(0.1, 0.8, 8)
    policy = nn.Sequential(mlp(8, 64, 64, 8, activation=nn.ReLU), nn.Softplus(beta=4))
    multipliers = torch.zeros(8, requires_grad=True)
    opt, dual_opt = make(policy.parameters(), False), make([multipliers], True)

    def turn() -> None:
        log_gain = torch.randn(128, 8)
        power = policy(log_gain)
        excess = power.mean(0) - limits
        descend(dual_opt, -multipliers @ excess.detach())
        with torch.no_grad():
            multipliers.clamp_(min=0)
        utility = ((log_gain.exp() * power).log1p() - 0.3 * power).mean(0).sum()
        descend(opt, multipliers.detach() @ excess - utility)

    def score() -> float:
        log_gain = torch.randn(50_000, 8)
        floor = (-log_gain).exp()
        low, high = torch.zeros(8), torch.full((8,), 1 / 0.3)
        for _ in range(20):
            level = (low + high) / 2
            over = (level - floor).relu().mean(0) > limits
            low, high = low.where(over, level), level.where(over, high)
        return float(mse_loss(policy(log_gain), (low - floor).relu()).sqrt())

    return Game(policy, turn, score)


def worst_group(make: Make) -> Game:
    """Regression on six groups of unequal difficulty, which an adversary weighs by a softmax."""
    centers, teacher = constants(3, 6, 1, 6), constants(4, 6, 6) / 2
    spreads = torch.linspace(0.3, 1.0, 6).view(6, 1, 1)
    model = mlp(6, 64, 64, 1, activation=nn.Tanh)
    logits = torch.zeros(6, requires_grad=True)
    opt, weights_opt = make(model.parameters(), False), make([logits], True)

    def errors(count: int, noise: float) -> Tensor:
        inputs = centers + spreads * torch.randn(6, count, 6)
        targets = (inputs @ teacher).sin().sum(2) / 2 + noise * torch.randn(6, count)
        return (model(inputs).squeeze(2) - targets).square().mean(1)

    def turn() -> None:
        losses = errors(24, noise=0.1)
        descend(weights_opt, -logits.softmax(0) @ losses.detach())
        descend(opt, logits.detach().softmax(0) @ losses)

    return Game(model, turn, lambda: float(errors(20_000, noise=0).max().sqrt()))


def censored_code(make: Make) -> Game:
    """An autoencoder whose decoder is told the digit, and whose code must not reveal it.

    The score adds the share of the variance that the reconstruction misses to the share of the
    code's variance that the digit explains.
    """
    images, labels = digits()
    hints = one_hot(labels).float()
    encoder, decoder = nn.Sequential(mlp(64, 96, 16), nn.Tanh()), mlp(26, 96, 64)
    model, spy = nn.ModuleList([encoder, decoder]), mlp(16, 64, 64, 10, activation=nn.ReLU)
    opt, spy_opt = make(model.parameters(), False), make(spy.parameters(), True)

    def missed(code: Tensor, rows: Tensor) -> Tensor:
        return mse_loss(decoder(torch.cat([code, hints[rows]], 1)), images[rows])

    def turn() -> None:
        rows = torch.randint(len(images), (64,))
        code = encoder(images[rows])
        descend(spy_opt, cross_entropy(spy(code.detach()), labels[rows]))
        descend(opt, missed(code, rows) - 0.1 * cross_entropy(spy(code), labels[rows]))

    def score() -> float:
        code = encoder(images)
        means = hints.T @ code / hints.sum(0)[:, None]
        leak = means[labels].var(0).sum() / code.var(0).sum()
        return float(missed(code, torch.arange(len(images))) / images.var(0).mean() + leak)

    return Game(model, turn, score)


def instruments(make: Make) -> Game:
    """Regression under a hidden confounder, where a critic looks for a violated moment."""
    model, critic = mlp(3, 48, 48, 1, activation=nn.ELU), mlp(4, 48, 48, 1)
    nn.init.zeros_(model[-1].weight)
    mixing = constants(5, 4, 3) / 2
    opt, critic_opt = make(model.parameters(), False), make(critic.parameters(), True)

    def effect(treatment: Tensor) -> Tensor:
        first, second, third = treatment.split(1, dim=1)
        return (1.5 * first).sin() + second.abs() * third.tanh()

    def sample(count: int) -> tuple[Tensor, Tensor, Tensor]:
        instrument, confounder = torch.randn(count, 4), torch.randn(count, 1)
        treatment = instrument @ mixing + 0.3 * confounder
        return instrument, treatment, effect(treatment) + confounder

    def turn() -> None:
        instrument, treatment, outcome = sample(256)
        residual, test = outcome - model(treatment), critic(instrument)
        descend(critic_opt, (test.square() / 2 - test * residual.detach()).mean())
        descend(opt, (critic(instrument).detach() * residual).mean())

    def score() -> float:
        _, treatment, _ = sample(50_000)
        return float(mse_loss(model(treatment), effect(treatment)).sqrt())

    return Game(model, turn, score)
