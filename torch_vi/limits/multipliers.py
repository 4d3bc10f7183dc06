"""The multipliers of one limit: one for each entry of its value, or one for each example."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple, get_args

import torch
from torch import Tensor

from torch_vi.limits import ceilings, prices
from torch_vi.limits.calls import Seen
from torch_vi.limits.ceilings import LossLevel
from torch_vi.limits.state import State, new_table, rate
from torch_vi.limits.statements import Kind

_KINDS = get_args(Kind)
_EPOCHS_BY_REVIEW = 4


class Status(NamedTuple):
    """What `Limits.report` says of a limit. A value of one entry gets Python's numbers.

    Attributes:
        value: the mean over about the last tenth of the run, or the last 1,000 steps if those are
            fewer. With `measured`, it is that quantity's. With `index`, it is each example's
            latest, and 0 before its first.
        bound: the bound's mean over the same steps.
        met: whether all entries keep their bound, but for 1% of it and the noise of the mean. The
            noise excuses at most a fifth of a bound that is not 0.
        multiplier: the limit's price, which is by how much the loss would fall for each unit by
            which the bound were eased. For `equal_to`, it is for raising the bound.
        given_up: whether a multiplier is held down, because its limit seems impossible to meet.
    """

    value: float | Tensor
    bound: float | Tensor
    met: bool
    multiplier: float | Tensor
    given_up: bool


@dataclass
class Clock:
    """The whole numbers that a limit keeps. Its steps are those in which it was stated."""

    steps: int = 0
    reviewed_at: int = 0
    probed_at: int = 0
    has_size: int = 0
    is_measured: int = 0


class Multipliers:
    def __init__(self, kind: Kind, shape: tuple[int, ...], like: Tensor) -> None:
        self.kind, self.shape, self.clock = kind, shape, Clock()
        self.table = new_table(math.prod(shape), like, is_signed=kind == "equal_to")

    @property
    def state(self) -> State:
        return State(*self.table.unbind())

    def convert(self, like: Tensor) -> None:
        self.table = self.table.to(like)

    def weights(self, seen: Seen) -> Tensor:
        """What multiplies each entry of the violation in the total."""
        return self.table[0]

    def units(self, seen: Seen) -> Tensor:
        """The size of each entry's violation, or of another entry's while it has had none."""
        units = self.state.spread.fmax(seen.violation.abs() / 4)
        return units.where(units > 0, units.max() if units.any() else 1)

    def share(self, seen: Seen) -> float:
        """That of all multipliers which this call is about."""
        return 1.0

    def relevance(self, seen: Seen) -> Tensor | float:
        """What turns this call's gradient into the mean one. An outlier by z is one call in z²."""
        state = self.state
        share = (state.deviation / (seen.violation - state.violation)).square().nan_to_num(1.0)
        return share.maximum(rate(state.steps + 1)).clamp(max=1.0)

    def is_pressing(self, seen: Seen) -> bool:
        """Whether to probe this call. One that breaks the limit is likely to have a gradient."""
        is_overdue = not self.clock.has_size and bool(self.state.violation.gt(0).any())
        return self.kind == "equal_to" or is_overdue or bool(seen.violation.gt(0).any())

    def learn_size(self, calls: Sequence[Seen]) -> None:
        """A guess serves until the first measurement. Each later one counts for half."""
        sizes = [seen.size for seen in calls if seen.size]
        measured = [size for size in sizes if size.is_measured]
        if measured or (sizes and not self.clock.has_size):
            logs = torch.stack([size.natural for size in measured or sizes]).log().mean(0)
            natural = self.state.natural
            found = logs.exp()
            if self.clock.is_measured:
                found = found.sqrt() * natural.sqrt()
                # A model that ignores a limit fits the loss so well that its gradient vanishes.
                found = found.maximum(natural * (self.state.lasting > self.state.noise / 3))
            natural.copy_(found)
            self.clock.has_size, self.clock.is_measured = 1, int(bool(measured))

    def is_review_due(self, seen: Seen) -> bool:
        """It also counts the step."""
        clock = self.clock
        clock.steps += 1
        gap = max(ceilings.LEAST_GAP, clock.reviewed_at / 4, _EPOCHS_BY_REVIEW / self.share(seen))
        if is_due := clock.steps >= clock.reviewed_at + gap:
            clock.reviewed_at = clock.steps
        return is_due

    def status(self) -> Status:
        state = self.state
        return self._status(state.violation, state.bound, state.mean_price)

    def curves(self) -> dict[str, float]:
        """The status of the worst entry, and the largest multiplier."""
        value, bound, met, multiplier, _ = (torch.as_tensor(x).flatten() for x in self.status())
        gap = bound - value if self.kind == "at_least" else value - bound
        worst = (gap.abs() if self.kind == "equal_to" else gap).argmax()
        shown = value[worst], bound[worst], met, multiplier[multiplier.abs().argmax()]
        return dict(zip(Status._fields, map(float, shown), strict=False))

    def _status(self, violation: Tensor, bound: Tensor, multiplier: Tensor) -> Status:
        state = self.state
        bound = bound.where(state.steps > 0, math.nan)
        value = bound - violation if self.kind == "at_least" else bound + violation
        is_met = bool((state.excess(violation) <= state.tolerance(bound)).all())
        shown = self._shown
        is_given_up = bool(state.is_hopeless.any())
        return Status(shown(value), shown(bound), is_met, shown(multiplier), is_given_up)

    def _shown(self, flat: Tensor) -> float | Tensor:
        return (flat.item() if len(flat) == 1 else flat.view(self.shape)) + 0.0  # a copy, and no -0

    def stored(self) -> dict[str, Tensor]:
        header = [
            _KINDS.index(self.kind),
            isinstance(self, Examples),
            *astuple(self.clock),
            *self.shape,
        ]
        return {"header": torch.tensor(header), "table": self.table.clone()}


class Examples(Multipliers):
    """They share one `State`, so that a step's cost does not grow with their number."""

    def __init__(self, kind: Kind, shape: tuple[int, ...], like: Tensor) -> None:
        super().__init__(kind, (), like)
        self.shape = shape
        self.each = like.new_zeros(math.prod(shape), 3)
        """Each one's multiplier, and its latest violation and bound."""

    def convert(self, like: Tensor) -> None:
        self.table, self.each = self.table.to(like), self.each.to(like)

    def weights(self, seen: Seen) -> Tensor:
        multipliers, violation = self.each[seen.entries, 0], seen.violation.nan_to_num()
        return prices.of_examples(self.state, multipliers, violation) / self.share(seen)

    def units(self, seen: Seen) -> Tensor:
        largest = seen.violation.nan_to_num().abs().max()
        return largest.where(largest > 0, 1)[None]

    def share(self, seen: Seen) -> float:
        return max(1, len(seen.violation)) / len(self.each)

    def relevance(self, seen: Seen) -> Tensor | float:
        return 1 / self.share(seen)

    def advance(self, calls: Sequence[Seen], loss: LossLevel) -> None:
        """An example that was seen several times takes one step, for its mean."""
        entries = torch.cat([seen.entries for seen in calls if seen.entries is not None])
        found = torch.cat([torch.stack([seen.violation, seen.bound], 1) for seen in calls])
        kept = found[:, 0].isfinite()
        entries, places, counts = entries[kept].unique(return_inverse=True, return_counts=True)
        if len(entries):
            sums = found.new_zeros(len(entries), 2).index_add_(0, places, found[kept])
            violation, bound = (sums / counts[:, None]).unbind(1)
            state, multipliers = prices.advanced_examples(
                self.state, self.each[entries, 0], violation, len(self.each), loss
            )
            if (table := torch.stack(state)).isfinite().all():
                self.table = table
                self.each[entries] = torch.stack([multipliers, violation, bound], 1)

    def status(self) -> Status:
        multiplier, violation, bound = self.each.unbind(1)
        return self._status(violation, bound, multiplier)

    def stored(self) -> dict[str, Tensor]:
        return super().stored() | {"each": self.each.clone()}


def advance(calls: Mapping[Multipliers, Sequence[Seen]], loss: LossLevel) -> None:
    """The limits without an index share one update, so ten cost hardly more than one."""
    together = []
    for own, seen in calls.items():
        own.learn_size(seen)
        if isinstance(own, Examples):
            own.advance(seen, loss)
        else:
            together.append(own)
    if together:
        violations, bounds = zip(*(_means(calls[own]) for own in together), strict=True)
        before = torch.cat([own.table for own in together], 1)
        state = State(*before.unbind())
        after = torch.stack(prices.advanced(state, torch.cat(violations), torch.cat(bounds), loss))
        after = after.where(after.isfinite().all(0), before)
        for own, table in zip(together, after.split([*map(len, bounds)], 1), strict=True):
            own.table = table


def restored(stored: Mapping[str, Tensor]) -> Multipliers:
    kind, has_index, *numbers = stored["header"].tolist()
    count, table = len(astuple(Clock())), stored["table"]
    own = (Examples if has_index else Multipliers)(_KINDS[kind], (*numbers[count:],), table)
    own.clock = Clock(*numbers[:count])
    for name in own.stored().keys() - {"header"}:
        getattr(own, name).copy_(stored[name])
    return own


def _means(calls: Sequence[Seen]) -> tuple[Tensor, Tensor]:
    if len(calls) == 1:
        return calls[0].violation, calls[0].bound
    violations, bounds = [seen.violation for seen in calls], [seen.bound for seen in calls]
    return torch.stack(violations).nanmean(0), torch.stack(bounds).nanmean(0)
