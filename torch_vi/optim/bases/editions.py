"""The chains of the bases "soap" and "auto". A released edition never changes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torch_vi._utils import checks
from torch_vi.optim._core.base import GroupOptions
from torch_vi.optim.bases.chain import Chain, Option
from torch_vi.optim.bases.critic import (
    DecayMatrices,
    DecayUsualMatrices,
    KeepPace,
    SlowCritic,
    SpareWideCritic,
    has_no_decay,
)
from torch_vi.optim.bases.eigenbasis import InEigenbasis
from torch_vi.optim.bases.moments import Adam, DampedAdam
from torch_vi.optim.bases.plain import Adam as PlainAdam
from torch_vi.optim.bases.plain import check_betas
from torch_vi.optim.bases.roles import Role, check_adversary
from torch_vi.optim.bases.schedule import (
    HeedProjections,
    LrBudget,
    MakeUpForLookahead,
    Twice,
    WaitForGradients,
    WarmUp,
)
from torch_vi.optim.bases.sizes import FollowScale, GrowWithSize, ShrinkWideLayers, fan_in, row_size
from torch_vi.optim.bases.spikes import ClipSpikes
from torch_vi.optim.bases.whitening import Whiten
from torch_vi.optim.lookahead import Lookahead

LR = 0.015

SOAP = Chain(InEigenbasis(Adam()), betas=(0.9, 0.99))

_FIRST_SCHEDULE = Twice(), WarmUp(20), LrBudget()
_FIRST: Mapping[Role, Chain] = {
    "model": Chain(
        InEigenbasis(Adam()), *_FIRST_SCHEDULE, ShrinkWideLayers(row_size), betas=(0.5, 0.97)
    ),
    "critic": Chain(
        InEigenbasis(Adam()), DecayMatrices(),
        *_FIRST_SCHEDULE, SlowCritic(), ShrinkWideLayers(row_size), betas=(0.0, 0.97),
    ),
    "multipliers": Chain(
        InEigenbasis(DampedAdam()), GrowWithSize(),
        *_FIRST_SCHEDULE, ShrinkWideLayers(row_size), betas=(0.0, 0.97),
    ),
}  # fmt: skip

_SCHEDULE = WaitForGradients(), HeedProjections(), MakeUpForLookahead(), WarmUp(10), LrBudget()
_SIZES = ShrinkWideLayers(fan_in), FollowScale()
_SECOND: Mapping[Role, Chain] = {
    "model": Chain(
        ClipSpikes(), Whiten(power=0.4), Adam(),
        *_SCHEDULE, *_SIZES, betas=(0.5, 0.95),
    ),
    "critic": Chain(
        ClipSpikes(), Whiten(power=1 / 3, seeks_exact=has_no_decay), Adam(), DecayUsualMatrices(),
        *_SCHEDULE, *_SIZES, SlowCritic(), SpareWideCritic(), KeepPace(), betas=(0.0, 0.9),
    ),
    "multipliers": Chain(
        DampedAdam(), GrowWithSize(), *_SCHEDULE, betas=(0.0, 0.999)
    ),
}  # fmt: skip

_OF_AUTO = {
    "edition": Option(2, checks.count, "each keeps its steps, and the newest is the default."),
    "adversary": Option(
        False,
        check_adversary,
        'marks a critic or multipliers. "critic" or "multipliers" says which.',
    ),
}


def _options(chains: Iterable[Chain]) -> dict[str, Option]:
    return {k: v for chain in chains for part in chain.parts for k, v in part.options.items()}


def _declared(options: Mapping[str, Option]) -> dict[str, tuple[Any, checks.Check]]:
    """With the options that choose Adam's kernel."""
    kernel = {name: option for name, option in PlainAdam.options.items() if name != "amsgrad"}
    return kernel | {name: (option.default, option.check) for name, option in options.items()}


class Edition(NamedTuple):
    chains: Mapping[Role, Chain]
    lr: float
    """The default of a method that has it as its base."""
    lookahead: Lookahead
    """The default of `AutoMinMax`."""

    @property
    def options(self) -> dict[str, tuple[Any, checks.Check]]:
        return _declared(_OF_AUTO | _options(self.chains.values()))


EDITIONS = {
    1: Edition(_FIRST, lr=1e-3, lookahead=Lookahead(every=5, weight=0.5)),
    2: Edition(_SECOND, lr=LR, lookahead=Lookahead(every=5, weight=0.6)),
}
NEWEST = max(EDITIONS)
SOAP_OPTIONS = _declared(_options([SOAP])) | {"betas": ((0.9, 0.99), check_betas)}
AUTO_OPTIONS = EDITIONS[1].options | EDITIONS[NEWEST].options
_CHAINS = [chain for edition in EDITIONS.values() for chain in edition.chains.values()]
HELP = {name: option.help for name, option in (_OF_AUTO | _options(_CHAINS)).items()}
_ONLY_FIRST = frozenset(AUTO_OPTIONS.keys() - EDITIONS[NEWEST].options.keys())


def chosen(given: GroupOptions, defaults: GroupOptions) -> int:
    """The edition of a new group. An option that only the first has selects that one."""
    old = sorted(_ONLY_FIRST & given.keys())
    edition = given.get("edition", 1 if old else defaults.get("edition", NEWEST))
    if isinstance(edition, bool) or edition not in [*EDITIONS]:
        raise ValueError(f"edition must be one of {[*EDITIONS]}, but is {edition!r}")
    if old and edition != 1:
        raise ValueError(
            f"{old[0]!r} has no meaning in edition {edition}. Leave it out, or give edition=1"
        )
    return int(edition)


def of_optimizer(given: GroupOptions, params: Any) -> int:
    """The edition of a new optimizer, so that one group's old option selects it for all."""
    groups = [g for g in params if isinstance(g, dict)] if isinstance(params, Sequence) else []
    if groups and all("edition" in group for group in groups):
        return chosen(given, groups[0])
    unnamed = (group for group in groups if "edition" not in group)
    old = {name: group[name] for group in unnamed for name in _ONLY_FIRST & group.keys()}
    return chosen(old | given, {})


def of_group(group: GroupOptions, defaults: GroupOptions) -> int:
    """The edition of a group that a script may have written into, or a release has pickled."""
    return 1 if _ONLY_FIRST & group.keys() else chosen(group, defaults)


def make_way(group: GroupOptions, saved: GroupOptions) -> None:
    """Before a saved group's options replace these, drop those of another edition."""
    if group.get("base") == saved.get("base") == "auto":
        for name in AUTO_OPTIONS.keys() - EDITIONS[saved["edition"]].options.keys():
            group.pop(name, None)


def pulls_own_steps(group: GroupOptions) -> bool:
    """Whether its Lookahead is that of `own_steps`."""
    return bool(group["base"] == "auto" and group["edition"] > 1)
