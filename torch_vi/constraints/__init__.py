"""Feasible sets and penalties, and the geometry in which a step onto them is taken."""

from torch_vi.constraints.base import Constraint, Penalty
from torch_vi.constraints.penalties import L1
from torch_vi.constraints.sets import Ball, Box, LorentzCone, NonNegative, Simplex

__all__ = ["L1", "Ball", "Box", "Constraint", "LorentzCone", "NonNegative", "Penalty", "Simplex"]
