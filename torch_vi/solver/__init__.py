"""`solve`: from a game to an answer with a certificate, with no step size to choose."""

from torch_vi.solver.driver import solve
from torch_vi.solver.result import Result

__all__ = ["Result", "solve"]
