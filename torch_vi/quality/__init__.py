"""How near generated samples are to real data."""

from torch_vi.quality.measure import Quality, Scores

__all__ = ["Quality", "Scores"]
