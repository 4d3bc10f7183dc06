# Fashion-MNIST, by AutoMinMax. Add data=mnist for handwritten digits of the same size.
version: 3
data: fashion-mnist
batch_size: 32
model: resize-conv
latent_dim: 64
width: 16
loss: relativistic
r1: 0.1
r2: 0.1
penalty_every: 8
method: auto
optimizer: {edition: 1}  # with which this recipe was chosen and measured
discriminator: {critic_decay: 2}
ema: power
calls: 32000
features: classifier
evaluate_every: 2000
