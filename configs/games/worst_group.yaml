# For examples/games/worst_group.py
seed: 0
rare: [3, 8, 9]
one_in: 8  # of the rare digits' training images is kept
weight_decay: 0.003
lr: 0.5
iterations: 1000
runs: 5
