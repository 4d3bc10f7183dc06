"""Real-tier tasks on spoken digits."""

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, l1_loss, leaky_relu, softplus
from torch.nn.utils.parametrizations import weight_norm

from suite.data import draw
from suite.distances import frechet
from suite.real_data import BANDS, HOP, SAMPLES, log_bands, magnitudes, spectrograms, speech
from suite.tasks.parts import Game, Make, descend, leaky, mlp


def vocoder(make: Make) -> Game:
    """Makes sound from its bands, with the weight norm and the three losses of HiFi-GAN.

    The score is the error of unseen recordings' log spectra, at three resolutions.
    """
    sounds, _ = speech()
    known, unseen = sounds[:900, :3072].reshape(-1, 16 * HOP), sounds[900:]
    generator = nn.Sequential(
        *(nn.Conv1d(BANDS, 128, 7, padding=3), leaky(), nn.ConvTranspose1d(128, 64, 8, 4, 2)),
        *(_Dilated(64), leaky(), nn.ConvTranspose1d(64, 32, 8, 4, 2), _Dilated(32), leaky()),
        *(nn.ConvTranspose1d(32, 16, 8, 4, 2), leaky(), nn.Conv1d(16, 1, 7, padding=3)),
        *(nn.Tanh(), nn.Flatten()),
    )
    critic = nn.ModuleList(
        nn.Conv1d(*sizes)
        for sizes in ((1, 16, 15, 4), (16, 64, 9, 4), (64, 128, 9, 4), (128, 128, 5), (128, 1, 3))
    )
    for layer in (*generator.modules(), *critic):
        if isinstance(layer, nn.Conv1d | nn.ConvTranspose1d):
            weight_norm(layer)
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)

    def features(batch: Tensor) -> list[Tensor]:
        found = [critic[0](batch[:, None])]
        for layer in critic[1:]:
            found.append(layer(leaky_relu(found[-1], 0.2)))
        return found

    def turn() -> None:
        real = draw(known, 8)
        fake = generator(bands := log_bands(real))
        on_real, on_fake = features(torch.cat([real, fake.detach()]))[-1].chunk(2)
        descend(d_opt, ((on_real - 1).square() + on_fake.square()).mean())
        with torch.no_grad():
            targets = features(real)
        found = features(fake)
        loss = (found[-1] - 1).square().mean() + 2 * sum(map(l1_loss, found, targets))
        descend(g_opt, loss + 45 * l1_loss(log_bands(fake), bands))

    def score() -> float:
        fake = generator(log_bands(unseen))
        spectra = [
            [(magnitudes(batch, window) + 0.01).log() for batch in (fake, unseen)]
            for window in (128, 256, 512)
        ]
        return sum(float(l1_loss(*pair)) for pair in spectra) / len(spectra)

    return Game(generator, turn, score)


def recurrent(make: Make) -> Game:
    """A GRU writes a spectrogram frame by frame, for a digit's embedding, and an LSTM judges it."""
    frames, labels = spectrograms()
    generator, critic = _Recurrent(nn.GRU, 16, BANDS), _Recurrent(nn.LSTM, BANDS, 1)
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)

    def sample(digits: Tensor) -> Tensor:
        return generator(torch.randn(len(digits), 16, 16), digits)

    def turn() -> None:
        rows = torch.randint(len(frames), (32,))
        fake = sample(digits := labels[rows])
        both = torch.cat([frames[rows], fake.detach()])
        on_real, on_fake = critic(both, digits.repeat(2)).chunk(2)
        descend(d_opt, (softplus(-on_real) + softplus(on_fake)).mean())
        descend(g_opt, softplus(-critic(fake, digits)).mean())

    def score() -> float:
        return frechet(sample(labels.repeat(5)).flatten(1), frames.flatten(1))

    return Game(generator, turn, score)


def gradient_reversal(make: Make) -> Game:
    """Learns digits from clean speech, for muffled and noisy speech that has no labels.

    One optimizer holds all three networks, as in DANN (Ganin et al., 2016), so it cannot know the
    adversary. The score is the share of errors on the muffled speech.
    """
    sounds, labels = speech()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        muffled = sounds[500:].repeat(4, 1).unfold(1, 3, 1).mean(2)
        noisy = nn.functional.pad(muffled, (1, 1)) + 0.1 * torch.randn(len(muffled), SAMPLES)
    source, target = log_bands(sounds[:500]), log_bands(noisy)
    body = nn.Sequential(
        *(nn.Conv1d(BANDS, 128, 5, 2), nn.BatchNorm1d(128), nn.ReLU(), nn.Conv1d(128, 256, 3, 2)),
        *(nn.BatchNorm1d(256), nn.ReLU(), nn.AdaptiveAvgPool1d(2), nn.Flatten()),
    )
    classifier = nn.Sequential(nn.Dropout(0.3), mlp(512, 256, 10, activation=nn.ReLU))
    spy = mlp(512, 256, 1, activation=nn.ReLU)
    model = nn.ModuleList([body, classifier])
    opt = make([*model.parameters(), *spy.parameters()], False)

    def turn() -> None:
        rows = torch.randint(len(source), (32,))
        features = body(torch.cat([source[rows], draw(target, 32)]))
        reversed_ = 1.3 * features.detach() - 0.3 * features
        on_source, on_target = spy(reversed_).chunk(2)
        confusion = (softplus(-on_source) + softplus(on_target)).mean()
        descend(opt, cross_entropy(classifier(features[:32]), labels[rows]) + confusion)

    def score() -> float:
        features = body(torch.cat([target, source.repeat(4, 1, 1)]))[: len(target)]
        guesses = classifier.eval()(features).argmax(1)
        return float((guesses != labels[500:].repeat(4)).float().mean())

    return Game(model, turn, score)


class _Dilated(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            leaky(), nn.Conv1d(width, width, 3, 1, 3, 3), leaky(), nn.Conv1d(width, width, 3, 1, 1)
        )

    def forward(self, batch: Tensor) -> Tensor:
        return batch + self.layers(batch)


class _Recurrent(nn.Module):
    def __init__(self, kind: type[nn.RNNBase], inputs: int, outputs: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(10, 16)
        self.cell = kind(inputs + 16, 128, batch_first=True)
        self.head = nn.Linear(128, outputs)

    def forward(self, frames: Tensor, digits: Tensor) -> Tensor:
        hints = self.embedding(digits)[:, None].expand(-1, frames.shape[1], -1)
        return self.head(self.cell(torch.cat([frames, hints], 2))[0])
