# A GAN on scikit-learn's handwritten digits, by Lookahead around optimistic Adam.
version: 2
data: digits
model: mlp
loss: minimax
method: operator-extrapolation
optimizer:
  base: adam
  lr: 2e-3
  betas: [0, 0.99]
  lookahead: {every: 5, weight: 0.4}
  weight_decay: 0.1
  decoupled_weight_decay: true
discriminator:
  lr_factor: 2
ema: 0.997
calls: 8000
threads: 1  # the networks are too small to gain from more
