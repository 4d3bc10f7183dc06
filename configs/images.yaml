# Your own images, by AutoMinMax: torch-vi train images data=FOLDER
# The augmentation grows as the discriminator overfits, so it suits small and large folders.
# For photographs without writing, add flip=true.
version: 4
data: images
image_size: 32
batch_size: 32
model: photo
latent_dim: 128
width: 32
loss: non-saturating
r1: 1.0
penalty_every: 8
augment: [color, translation, cutout]
augment_target: 0.25
augment_ramp: 20000
method: auto
optimizer: {lr_budget: 0.02}
discriminator: {critic_decay: 0.2}  # R1 keeps it smooth, and more decay would cost variety
ema: power
calls: 9600
