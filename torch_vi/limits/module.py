"""The module that owns the multipliers."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, Never

import torch
from torch import Tensor, nn

from torch_vi._utils import checks, private
from torch_vi._utils.distributed import is_distributed
from torch_vi._utils.warning import warn
from torch_vi.limits import calls, ceilings, multipliers
from torch_vi.limits.calls import Call, Seen
from torch_vi.limits.ceilings import LossLevel
from torch_vi.limits.multipliers import Examples, Multipliers, Status
from torch_vi.limits.sizes import Probe
from torch_vi.limits.statements import Limit
from torch_vi.tensors import at_least_single

FORMAT_VERSION = 1
_PROBE_EVERY = 24  # a probe takes two backward passes, so this costs about 5% of a step
_MOST_CALLS = 1000


class Limits(private.StatefulModule):
    """Trains a model under limits on what it computes, with no tuning and with any optimizer.

    Call it with the loss, and with a name for each limit that `at_most`, `at_least` or `equal_to`
    states. It returns the loss plus each limit's violation times its multiplier, which it makes on
    first use. `step()` then moves the multipliers, by the mean of all calls since the last step,
    on all processes. A call in `eval()` mode or under `no_grad()` does not count.

    Args:
        params: what the optimizer trains. They are only read, to compare the gradients' sizes.

    >>> import torch_vi as vi
    >>> x = torch.zeros(2, requires_grad=True)
    >>> limits, opt = vi.Limits([x]), torch.optim.Adam([x], lr=0.01)
    >>> for _ in range(600):
    ...     total = limits((x - 1).square().sum(), budget=vi.at_most(x.sum(), 1.0))
    ...     opt.zero_grad()
    ...     total.backward()
    ...     opt.step()
    ...     limits.step()
    >>> status = limits.report()["budget"]
    >>> status.met, round(status.value, 1), round(status.multiplier, 1)
    (True, 1.0, 1.0)
    """

    def __init__(self, params: Iterable[Tensor]) -> None:
        super().__init__()
        self._weights = [params] if isinstance(params, Tensor | nn.Module) else [*params]
        if not self._weights:
            raise ValueError("Limits got no parameters. Has an optimizer used up the iterator?")
        for weight in self._weights:
            if not isinstance(weight, Tensor):
                raise TypeError(
                    f"Limits takes tensors, as in Limits(model.parameters()), not a "
                    f"{type(weight).__name__}"
                )
        self._own: dict[str, Multipliers] = {}
        self._calls: list[Call] = []
        self._steps, self._loss = 0, LossLevel()
        self._said: set[str] = set()

    @private.untraced
    def forward(self, loss: Tensor, /, *unnamed: Never, **named: Limit) -> Tensor:
        if unnamed:
            raise TypeError("each limit needs a name, as in limits(loss, rare=vi.at_most(...))")
        _check_call(loss, named)
        like = loss.new_empty(0, dtype=at_least_single(loss))
        smooth, seen = {}, {}
        for name, limit in named.items():
            if limit.value.numel():
                smooth[name], seen[name] = calls.read(limit, like)
        counts = self.training and torch.is_grad_enabled()
        own = {name: self._multipliers(name, seen[name], keeps=counts) for name in seen}
        total = loss
        if seen:
            calls.leave_out_non_finite_(smooth, seen)
            weights = torch.cat([own[name].weights(seen[name]) for name in seen])
            total = loss + (weights * torch.cat([*smooth.values()])).sum()
        if counts:
            self._probe(loss.to(like), smooth, seen)
            self._calls.append(Call(loss.item(), seen))
            if len(self._calls) == _MOST_CALLS:
                self._say_once("limits.step() is not being called, so no limit is enforced")
        return total

    @private.untraced
    def step(self) -> None:
        """Move the multipliers. Call it after the optimizer's step, on every process."""
        made, self._calls = calls.of_all_processes(self._calls, self._weights[0].device), []
        if not made:
            self._say_once(
                "limits.step() found no call since the last step, and did nothing. A call counts "
                "only in train() mode, and with gradients enabled"
            )
            return
        self._steps += 1
        self._loss = self._loss.after(sum(call.loss for call in made) / len(made))
        by_name = defaultdict(list)
        for call in made:
            for name, seen in call.limits.items():
                by_name[name].append(seen)
        own = {name: self._multipliers(name, seen[0], keeps=True) for name, seen in by_name.items()}
        multipliers.advance({own[name]: seen for name, seen in by_name.items()}, self._loss)
        for name, all_seen in by_name.items():
            if any(seen.was_probed for seen in all_seen):
                own[name].clock.probed_at = self._steps
            if own[name].is_review_due(all_seen[0]):
                self._review(name, own[name])

    def report(self) -> dict[str, Status]:
        """Each limit's running value, its bound, whether it is met, and its multiplier."""
        return {name: own.status() for name, own in self._own.items()}

    def _curves(self) -> dict[str, dict[str, float]]:
        return {name: own.curves() for name, own in self._own.items()}

    def _multipliers(self, name: str, seen: Seen, *, keeps: bool) -> Multipliers:
        family = Multipliers if seen.entries is None else Examples
        own = self._own.get(name) or family(seen.kind, seen.shape, seen.violation)
        if (own.kind, own.shape, type(own)) != (seen.kind, seen.shape, family):
            raise ValueError(
                f"the limit {name!r} was {_described(own.kind, own.shape, type(own))}, but now is "
                f"{_described(seen.kind, seen.shape, family)}. Give another limit another name. If "
                "its rows are a batch's examples, take their mean, or give index= and size="
            )
        own.convert(seen.violation)
        if keeps:
            self._own[name] = own
        return own

    def _probe(self, loss: Tensor, smooth: dict[str, Tensor], seen: dict[str, Seen]) -> None:
        """Find the natural size of each limit that lacks one, or now and then of the stalest."""
        if not self._steps and is_distributed():
            return  # DDP's static graph takes the first backward pass for the training's own
        clocks = {name: own.clock for name, own in self._own.items()}
        is_time = (
            self._steps >= max((c.probed_at for c in clocks.values()), default=0) + _PROBE_EVERY
        )
        due = [
            name
            for name in seen
            if (is_time or not clocks[name].has_size)
            and not any(name in call.limits for call in self._calls)
            and self._own[name].is_pressing(seen[name])
        ]
        known = sorted((n for n in due if clocks[n].has_size), key=lambda n: clocks[n].probed_at)
        probe = None
        for name in (name for name in due if name not in known[1:]):
            own, probe = self._own[name], probe or Probe(loss, self._weights)
            violation = smooth[name] * own.relevance(seen[name])
            seen[name].size = probe.size(violation, own.units(seen[name]), seed=self._steps)
            seen[name].was_probed = bool(seen[name].size or own.clock.has_size)

    def _review(self, name: str, own: Multipliers) -> None:
        before = own.state
        own.table = torch.stack(state := ceilings.reviewed(before, self._loss))
        if (state.is_hopeless > before.is_hopeless).any():
            for other in self._own.values():
                other.table = torch.stack(ceilings.relaxed(other.state))
        if not state.steps.all():
            self._say_once(f"the limit {name!r} is not enforced where it has never been finite")
        elif state.is_hopeless.any():
            self._say_once(
                f"the limit {name!r} seems impossible to meet: its price has risen, but its "
                "violation has not fallen. To spare the model, the price is held down until it "
                "does. Ease the bound, or one that conflicts with it, or lower the optimizer's "
                "step size. Also check that backward() is called on the total, not on the loss"
            )
        elif not own.clock.has_size and own.clock.steps > 200 and not own.status().met:
            self._say_once(
                f"the limit {name!r} is broken, but its value has had no gradient, so the model "
                "cannot answer it. State a smooth value, and give the true one as measured="
            )

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warn(message)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        stored = {
            "version": torch.tensor(FORMAT_VERSION),
            "steps": torch.tensor(self._steps),
            # As whole numbers, which no cast of a checkpoint to half precision touches.
            "loss": torch.tensor(self._loss, dtype=torch.float64).view(torch.int64),
        }
        for name, own in self._own.items():
            stored |= {f"{name}.{part}": tensor for part, tensor in own.stored().items()}
        destination.update({prefix + key: tensor for key, tensor in stored.items()})

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, metadata: Any, strict: bool, missing: Any, *_: Any
    ) -> None:
        stored = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        if "version" not in stored:
            missing.append(prefix + "version")
            return
        checks.version("this state of Limits", int(stored["version"]), FORMAT_VERSION)
        parts: dict[str, dict[str, Tensor]] = defaultdict(dict)
        for key, tensor in stored.items():
            name, _dot, part = key.rpartition(".")
            parts[name][part] = tensor
        try:
            common = parts.pop("")
            steps = int(common["steps"])
            loss = LossLevel(*common["loss"].view(torch.float64).tolist())
            own = {name: multipliers.restored(tensors) for name, tensors in parts.items()}
        except (KeyError, AttributeError, RuntimeError) as error:
            raise ValueError(f"this state of Limits is incomplete or damaged: {error}") from error
        self._own, self._calls, self._steps, self._loss = own, [], steps, loss


def _check_call(loss: Any, named: dict[str, Any]) -> None:
    if not (isinstance(loss, Tensor) and loss.numel() == 1):
        found = f"of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
        raise TypeError(f"the loss must be a tensor of one number, such as a mean, not {found}")
    for name, limit in named.items():
        if not isinstance(limit, Limit):
            raise TypeError(
                f"{name} is a {type(limit).__name__}, but has to be a limit, as in "
                f"{name}=vi.at_most(value, bound)"
            )


def _described(kind: str, shape: tuple[int, ...], family: type) -> str:
    index = " with an index" if family is Examples else ""
    return f"{kind} of shape {shape}{index}"
