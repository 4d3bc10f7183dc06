# A GAN on scikit-learn's handwritten digits, by AutoMinMax.
version: 2
data: digits
model: mlp
loss: minimax
method: auto
optimizer: {edition: 1}  # on networks this narrow, it ends a little closer to the data
ema: 0.997
calls: 6000
threads: 1  # the networks are too small to gain from more
