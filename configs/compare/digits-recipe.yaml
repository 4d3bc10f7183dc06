# The recipe of the config `digits-tuned` against the best that tuning found for Adam.
version: 2
data: digits
model: mlp
loss: minimax
optimizer: {betas: [0, 0.99], fused: true}
ema: 0.997
calls: 8000
evaluate_every: 8000
gap_steps: 0
threads: 1

seeds: [100, 101, 102, 103, 104]
step_sizes: [2e-3]
methods:
  optimistic Lookahead:
    method: operator-extrapolation
    optimizer:
      base: adam
      lookahead: {every: 5, weight: 0.4}
      weight_decay: 0.1
      decoupled_weight_decay: true
    discriminator: {lr_factor: 2}
  alternating Adam:
    method: torch-adam-alternating
    optimizer: {betas: [0, 0.999]}
    step_sizes: [1.3e-3]
  alternating AdamW:
    method: torch-adam-alternating
    optimizer: {weight_decay: 0.1, decoupled_weight_decay: true}
    discriminator: {lr_factor: 2}
  simultaneous AdamW:
    method: torch-adam-simultaneous
    optimizer: {weight_decay: 0.1, decoupled_weight_decay: true}
    step_sizes: [1e-3]
