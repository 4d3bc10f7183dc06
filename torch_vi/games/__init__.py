"""Problems as operators. A game is its own closure, and knows how far it is from solved."""

from torch_vi.games.affine import Affine
from torch_vi.games.base import Game, Split
from torch_vi.games.extensive import ExtensiveGame
from torch_vi.games.functions import FixedPoint, Nash, Operator, Saddle
from torch_vi.games.gan import GAN
from torch_vi.games.lagrangian import Lagrangian
from torch_vi.games.matrix import Bilinear, MatrixGame
from torch_vi.games.signal import SignalEstimation
from torch_vi.games.simplices import AffineTraffic, QuadraticGame, QuadraticSaddle
from torch_vi.games.traffic import Traffic

__all__ = [
    "GAN",
    "Affine",
    "AffineTraffic",
    "Bilinear",
    "ExtensiveGame",
    "FixedPoint",
    "Game",
    "Lagrangian",
    "MatrixGame",
    "Nash",
    "Operator",
    "QuadraticGame",
    "QuadraticSaddle",
    "Saddle",
    "SignalEstimation",
    "Split",
    "Traffic",
]
