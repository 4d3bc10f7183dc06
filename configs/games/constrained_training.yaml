# For examples/games/constrained_training.py
seed: 0
limits: [0.3, 0.1, 0.03]
ridge: 0.01
tol: 1.0e-6
