"""Training under limits: state each one in its own units, and keep any optimizer."""

from torch_vi.limits.module import Limits
from torch_vi.limits.multipliers import Status
from torch_vi.limits.statements import Limit, at_least, at_most, equal_to

__all__ = ["Limit", "Limits", "Status", "at_least", "at_most", "equal_to"]
