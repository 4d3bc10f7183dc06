# For examples/games/randomized_game.py
seed: 0
size: 1000
rank: 100
iterations: [1000, 2000]
runs: 10
