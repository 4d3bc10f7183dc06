# For examples/games/sliding.py
seed: 0
size: 100
stiff: 3  # the strategies in which G is curved
smoothness: 100.0  # M is 1
gaps: [1.0e-3, 1.0e-4, 2.0e-5]
most_calls: 60000
