"""Mirror-prox on a random matrix game, with its duality gap in TensorBoard.

python examples/games/matrix_game.py [LOG_DIR]
"""

import sys

import torch

import torch_vi as vi


def main(log_dir: str = "runs/matrix-game") -> None:
    torch.manual_seed(0)
    game = vi.games.MatrixGame(torch.rand(100, 150, dtype=torch.float64), geometry="entropy")
    opt = vi.ExtraGradient(game.param_groups(), lr=1 / game.lipschitz, output="average")

    with vi.Monitor(opt, log_dir, game, every=50):
        for _ in range(2000):
            opt.step(game)

    with opt.output():  # the theorem is about the average, not the last iterate
        print(f"value {game():.4f}, to within the gap of {game.gap():.1e}")
    print(f"To see the curves: tensorboard --logdir {log_dir}")


if __name__ == "__main__":
    main(*sys.argv[1:])
