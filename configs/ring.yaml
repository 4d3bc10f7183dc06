# A GAN on 8 Gaussians in a ring, by AutoMinMax.
version: 2
data: ring
batch_size: 128
model: steep-mlp
latent_dim: 2
width: 64
loss: non-saturating
r1: 0.3
method: auto
optimizer: {edition: 1}  # on networks this narrow, it ends a little closer to the data
ema: 0.995
calls: 10000
threads: 1  # the networks are too small to gain from more
