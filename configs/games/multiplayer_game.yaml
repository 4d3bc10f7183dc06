# For examples/games/multiplayer_game.py
seed: 0
players: [5, 20]
options: 200
iterations: 500
