# A GAN on scikit-learn's handwritten digits, with same-sample extragradient on Adam.
version: 1
seed: 0
data: digits
batch_size: 64
model: mlp
latent_dim: 32
width: 128
loss: non-saturating
method: same-sample-seg
optimizer:
  base: adam
  lr: 7e-4
  betas: [0.5, 0.999]
ema: 0.998
calls: 24000
threads: 1  # the networks are too small to gain from more
