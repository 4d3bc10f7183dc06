"""Problems as operators. A game is its own closure, and knows how far it is from solved."""

from torch_vi.games.base import Game
from torch_vi.games.functions import Operator, Saddle
from torch_vi.games.gan import GAN
from torch_vi.games.matrix import Bilinear, MatrixGame

__all__ = ["GAN", "Bilinear", "Game", "MatrixGame", "Operator", "Saddle"]
