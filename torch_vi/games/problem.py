"""All that the solver needs from a game. It uses no other private member of one."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_vi.constraints.segments import Segments
from torch_vi.games.base import Game
from torch_vi.games.matrix import MatrixGame
from torch_vi.games.payoffs import Payoffs
from torch_vi.games.traffic import Traffic
from torch_vi.tensors.precision import widened

if TYPE_CHECKING:
    from torch_vi.games.traffic.plans import Plan
    from torch_vi.games.traffic.roads import Array, Costs

G = TypeVar("G", bound=Game, covariant=True)


class Problem(Generic[G]):
    """A game as a batch of problems, mostly of one. Figures have an entry for each, on the CPU.

    Attributes:
        has_jacobian: whether there is a `differentiable_field`.
        has_data_graph: whether that field's graph also leads to the data that the user gave.
        has_free_geometry: whether F is defined on the whole set, so that any geometry will do.
    """

    def __init__(self, game: G) -> None:
        self.game = game
        self.batch_shape = game._batch_shape
        self.count = self.batch_shape[0] if self.batch_shape else 1
        self.has_jacobian = game._has_jacobian and not torch.is_inference_mode_enabled()
        self.has_data_graph, self.has_free_geometry = game._has_data_graph, game._has_free_geometry

    @property
    def groups(self) -> list[dict[str, Any]]:
        return self.game._groups

    @property
    def variables(self) -> list[Tensor]:
        return self.game._variables()

    @property
    def is_coarse(self) -> bool:
        return any(variable.dtype is not torch.float64 for variable in self.variables)

    @property
    def is_mostly_smooth(self) -> bool:
        """Whether F is known to be close to the gradient of a convex function."""
        return getattr(self.game, "_is_mostly_smooth", False)

    def prepare(self) -> None:
        """Read the data anew, and go over to float64 if the variables are the game's own."""
        self.game._read_sources()
        self.game._widen()

    def save(self) -> Any:
        """The present point, for `restore`. All games but `Traffic` give a list of tensors."""
        return self.game._save()

    def restore(self, saved: Any) -> None:
        self.game._restore(saved)

    def borrowed_gradients(self) -> AbstractContextManager[None]:
        """Afterwards, each variable has the `.grad` that it had before."""
        return self.game._borrowed_gradients()

    def rows(self, tensor: Tensor) -> Tensor:
        """A tensor of a variable's shape, with one row for each problem."""
        return tensor.reshape(self.count, tensor.numel() // self.count)

    def sizes(self) -> Tensor:
        """The largest entry of each problem's variables, or NaN if there is one."""
        peaks = [self.rows(v.detach()).abs().amax(1).cpu() for v in self.variables if v.numel()]
        return torch.stack([self.for_each(0.0), *peaks]).amax(0)

    def evaluate(self) -> Tensor:
        """Leave F in the variables' `.grad`, and say for which problems the losses are finite."""
        return self.game._is_defined(self.game())

    def residuals(self) -> Tensor:
        return self.game._residuals()

    def lost_to_size(self) -> Tensor:
        """What a residual may hide: far from the origin, z − P(z − F) or z − T(z) rounds to 0."""
        return self.sizes() * torch.finfo(torch.float64).eps / 2

    def errors(self) -> Tensor:
        """A bound on the gap that costs about one call, or else one on the residual."""
        gap = self.game._quick_gap()
        return self.residuals() + self.lost_to_size() if gap is None else self.for_each(gap)

    def for_each(self, figure: float) -> Tensor:
        return torch.full((self.count,), figure, dtype=torch.float64, device="cpu")

    def differentiable_field(self, variables: list[Tensor]) -> list[Tensor]:
        """F with its graph, for the variables that train. A maximizer's part is negated."""
        return self.game._differentiable_field(variables)

    def known_jacobian(self) -> Tensor | None:
        """F's Jacobian, if it needs no backward passes."""
        return self.game._known_jacobian()


class MatrixProblem(Problem[MatrixGame]):
    """A batch of matrix games counts as one problem here, whose gap is the worst game's."""

    @property
    def payoffs(self) -> Payoffs:
        """The row player's losses."""
        return self.game._payoffs

    def attached_losses(self) -> Tensor | None:
        """The same with the graph of the user's matrix, if that requires gradients."""
        source = self.game._source
        return None if source is None else widened(self.game._signed(source))


class Routes(NamedTuple):
    """A road network's known routes, as they are now."""

    links: Any
    """A sparse matrix, with a row for each route and a 1 for each link that it uses."""
    pairs: Tensor
    """For each route, the number of its pair of origin and destination."""
    demands: Tensor
    feasible: Segments
    link_flows: "Array"
    costs: "Costs"


class TrafficProblem(Problem[Traffic]):
    def routes(self) -> Routes:
        game = self.game
        return Routes(
            game._routes,
            game._pairs,
            game._demands,
            game._feasible,
            game._link_flows(),
            game._costs,
        )

    def plan(self) -> "Plan":
        """The routes and their flows, in a form that another network can `follow`."""
        return self.game._routes_to_share()

    def follow(self, plan: "Plan") -> None:
        self.game._take_routes(plan)


def problem_of(game: Game) -> Problem[Game]:
    if isinstance(game, MatrixGame):
        return MatrixProblem(game)
    return TrafficProblem(game) if isinstance(game, Traffic) else Problem(game)
