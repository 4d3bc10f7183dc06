"""Games with moves in turn and hidden information: the sequence form, and the sources of a tree."""

from torch_vi.games.extensive.game import ExtensiveGame

__all__ = ["ExtensiveGame"]
