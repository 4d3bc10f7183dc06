# A DCGAN on Fashion-MNIST, by AutoMinMax. Add data=mnist for handwritten digits of the same size.
version: 2
data: fashion-mnist
model: dcgan
latent_dim: 64
width: 32
loss: non-saturating
method: auto
optimizer: {edition: 1}  # with which this recipe was chosen and measured
ema: 0.998
calls: 16000
features: classifier
