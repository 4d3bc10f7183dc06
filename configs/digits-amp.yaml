# A GAN on scikit-learn's handwritten digits, by accelerated mirror-prox on Adam.
version: 1
seed: 0
data: digits
batch_size: 64
model: mlp
latent_dim: 32
width: 128
loss: minimax
method: accelerated-mirror-prox
optimizer:
  base: adam
  lipschitz: 200  # the step size is 1/(2*lipschitz)
  betas: [0.5, 0.999]
ema: 0  # the method keeps an average of its own
calls: 12000
evaluate_every: 1000
threads: 1  # the networks are too small to gain from more
