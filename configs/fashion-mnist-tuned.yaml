# A DCGAN on Fashion-MNIST, by Lookahead around alternating Adam.
version: 2
data: fashion-mnist
model: dcgan
latent_dim: 64
width: 32
loss: non-saturating
method: alternating-descent-ascent
optimizer:
  base: adam
  lr: 5e-3
  betas: [0, 0.99]
  lookahead: {every: 10, weight: 0.4}
ema: 0.998
calls: 16000
features: classifier
