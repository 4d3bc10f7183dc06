# What each part of the game adds on Fashion-MNIST, in equal time, for AutoMinMax and for Adam.
# The rows up to "lazy" add up. Each later one adds its own part to that row.
version: 3
data: fashion-mnist
batch_size: 32
model: resize-conv
latent_dim: 64
width: 16
ema: power
calls: 100000
cpu_seconds: 45
features: classifier
samples: 3000
evaluate_every: 100000
gap_steps: 0
threads: 1

seeds: [0, 1]
methods:
  auto, DCGAN: {<<: &auto {method: auto, optimizer: {edition: 1}, step_sizes: [0.015]}, model: dcgan, ema: 0.99}
  auto, power average: {<<: *auto, model: dcgan}
  auto, resize-conv: {<<: *auto}
  auto, relativistic: {<<: *auto, loss: relativistic}
  auto, R1 and R2: {<<: [*auto, &penalties {loss: relativistic, r1: 0.1, r2: 0.1}]}
  auto, lazy: {<<: [*auto, &lazy {<<: *penalties, penalty_every: 8}]}
  auto, finite differences: {<<: [*auto, *lazy], finite_difference: 0.01}
  auto, LeCam: {<<: [*auto, *lazy], lecam: 0.01}
  auto, augmentation: {<<: [*auto, *lazy], augment: true, augment_probability: 0.2}
  auto, reconstruction: {<<: [*auto, *lazy], reconstruction: 0.1}
  auto, classes: {<<: [*auto, *lazy], conditional: true}

  Adam, DCGAN:
    <<: &adam
      method: torch-adam-alternating
      optimizer: {betas: [0, 0.99], fused: true}
      step_sizes: [2e-3]
    model: dcgan
    ema: 0.99
  Adam, power average: {<<: *adam, model: dcgan}
  Adam, resize-conv: {<<: *adam}
  Adam, relativistic: {<<: *adam, loss: relativistic}
  Adam, R1 and R2: {<<: [*adam, *penalties]}
  Adam, lazy: {<<: [*adam, *lazy]}
  Adam, finite differences: {<<: [*adam, *lazy], finite_difference: 0.01}
  Adam, LeCam: {<<: [*adam, *lazy], lecam: 0.01}
  Adam, augmentation: {<<: [*adam, *lazy], augment: true, augment_probability: 0.2}
  Adam, reconstruction: {<<: [*adam, *lazy], reconstruction: 0.1}
  Adam, classes: {<<: [*adam, *lazy], conditional: true}
