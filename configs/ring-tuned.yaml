# A GAN on 8 Gaussians in a ring, by same-sample extragradient on Adam.
version: 2
data: ring
batch_size: 128
model: steep-mlp
latent_dim: 2
width: 64
loss: non-saturating
r1: 0.3
method: same-sample-seg
optimizer:
  base: adam
  lr: 8e-4
  betas: [0.5, 0.99]
discriminator:
  lr_factor: 6  # with a slower discriminator, the modes drift in and out of place
ema: 0.995
calls: 10000
threads: 1  # the networks are too small to gain from more
