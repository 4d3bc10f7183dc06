"""Road networks: the game, its costs and shortest routes, and the files that describe it."""

import sys

from torch_vi.games.traffic import aliases
from torch_vi.games.traffic.game import Traffic

__all__ = ["Traffic"]

sys.modules.update(dict.fromkeys(aliases.MODULES, aliases))
