# Your own images, by AutoMinMax, with small networks and no penalty. Add data=FOLDER.
version: 3
data: images
image_size: 32
batch_size: 32
model: resize-conv
latent_dim: 64
width: 16
loss: non-saturating
augment: [color, translation, cutout]
augment_target: 0.25
augment_ramp: 20000
method: auto
optimizer: {edition: 1}  # with which this recipe was chosen and measured
ema: power
calls: 12000
