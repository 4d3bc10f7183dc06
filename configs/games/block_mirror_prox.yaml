# For examples/games/block_mirror_prox.py
seed: 0
size: 32
noise: 0.3
iterations: 2000
runs: 3
blocks: [1, 4, 16]
powers: [1, 0.5, 0, -1]
first_steps: [0.003, 0.03, 0.3, 3]
