import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_vi as vi
from tests.quality.toy import AVERAGED, REAL, noise, trained
from torch_vi.monitor import samples


def events(folder):
    return EventAccumulator(str(folder)).Reload()


@pytest.mark.parametrize("optimizer", [AVERAGED, torch.optim.Adam])
@pytest.mark.parametrize("wrap", [lambda g: g, lambda g: torch.compile(g, backend="eager")])
def test_watching_changes_no_bit(optimizer, wrap, tmp_path, monkeypatch):
    monkeypatch.setattr(samples, "_PAUSE", 0)

    def end(folder):
        generator, _, _ = trained(folder, optimizer, wrap)
        modes = [module.training for module in generator.modules()]
        return generator.state_dict(), modes, generator[1].momentum, torch.rand(1), np.random.rand()

    torch.testing.assert_close(end(tmp_path), end(None), rtol=0, atol=0)
    found = events(tmp_path)
    assert [event.step for event in found.Scalars("vi/quality/distance")] == [4, 8, 12, 14]
    assert found.Images("vi/samples")[0].width == 8 * (4 + 2)


def test_records_that_would_take_too_much_of_the_time_are_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(samples, "_PAUSE", 1e9)
    trained(tmp_path)
    assert [event.step for event in events(tmp_path).Scalars("vi/quality/recall")] == [4, 14]


def test_the_export_has_the_averaged_weights_and_statistics_that_fit_them(tmp_path):
    generator, opt, monitor = trained(tmp_path)
    final = monitor.export(generator)
    with opt.output():
        torch.testing.assert_close([*final.parameters()], [*generator.parameters()])
    assert not torch.equal(final[3].weight, generator[3].weight)
    assert (final.training, generator.training) == (False, True)
    assert final[1].num_batches_tracked == 10
    with pytest.raises(ValueError, match="no part of this generator"):
        monitor.export(torch.nn.Linear(1, 1))
    with pytest.raises(ValueError, match="keep_best=True"):
        monitor.export(generator, best=True)


def test_the_best_generator_is_that_of_the_lowest_distance(tmp_path):
    generator = torch.nn.Sequential(torch.nn.BatchNorm1d(2))
    opt, bias = torch.optim.SGD(generator.parameters(), lr=1.0), generator[0].bias
    quality = vi.Quality(2 + torch.randn(400, 2, generator=torch.Generator().manual_seed(0)))
    options = {"quality": quality, "sample": lambda count: generator(5 + 3 * torch.randn(count, 2))}
    with vi.Monitor(opt, tmp_path, every=2, keep_best=True, **options) as monitor:
        for _ in range(5):
            bias.grad = -torch.ones(2)
            opt.step()
    best = monitor.export(generator, best=True)[0]
    assert (best.bias.tolist(), bias.tolist()) == ([2, 2], [5, 5])
    assert best.running_mean.tolist() == pytest.approx([5, 5], abs=0.3)
    assert events(tmp_path).Images("vi/samples")


def test_quality_and_sample_go_together(tmp_path):
    opt = torch.optim.SGD([torch.zeros(1)])
    for options in ({"quality": vi.Quality(REAL)}, {"sample": noise}, {"keep_best": True}):
        with pytest.raises(TypeError, match="need both"):
            vi.Monitor(opt, tmp_path, **options)
