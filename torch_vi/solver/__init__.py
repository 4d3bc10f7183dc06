"""`solve`: from a game to an answer with a certificate, with no step size to choose.

The method depends on the game, and `Result.method` names those that took part.

- A batch of matrix games, or a dense one of up to about 1000 × 1000, takes interior-point steps.
  These are Newton's steps that keep all probabilities positive.
- A larger or sparse matrix game takes primal-dual steps with Halpern's anchoring: the players step
  in turn, and are pulled toward a start that is renewed now and then. Each strategy has a step
  size of its own, and clearly bad ones are left out for a while. If 4,000 calls do not finish a
  dense game of up to about 3000 × 3000, it gets interior-point steps.
- From about 700 × 700 on, a dense game is also tried among a few of its strategies, at first and
  after those 4,000 calls. That is enough if the payoffs vary smoothly.
- An `ExtensiveGame` takes counterfactual regret minimization (CFR) for about as long as its linear
  program would take, and then HiGHS's simplex method on that program, if SciPy is installed. A
  small game gets HiGHS at once. A pivot counts as a call. Neither gains from a good start.
- For `Traffic`, Dijkstra's algorithm finds new routes and `AMP` balances the known ones. Newton's
  steps take over once the gap is small.
- An affine game whose matrix is close to its transpose takes `AMP` with restarts, and a `GAN` takes
  `SameSampleSEG` in Adam's direction.
- Any other game takes `AdaptiveExtraGradient`, with restarts and a step size for each player. If F
  is infinite where a probability is 0, the steps are in the entropy geometry.

Where those steps are slow or fail on an affine game or on one of your functions, the solver tries
Newton's steps, if there are at most 4,000 variables and no `method` is given. They stay strictly
inside a box or a simplex, so a logarithm does no harm. They would find any point where the
gradients vanish, so they are not tried while the variables run away, and a point where a player
sits on a peak of its loss is rejected. If they fail, or autograd cannot differentiate F, the usual
steps go on.

With `batched=True`, problems of up to 64 variables take the same Newton's steps first, and larger
ones when they are slow, up to 256 variables in any batch. The usual steps are then extragradient
steps, with a step size and restarts for each problem.
"""

from torch_vi.solver.driver import solve
from torch_vi.solver.result import Result

__all__ = ["Result", "solve"]
