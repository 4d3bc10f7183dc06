# For examples/games/lorentz_cone.py
seed: 0
size: 1000
iterations: [1000, 2000]
