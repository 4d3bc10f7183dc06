"""The GAN training run behind `torch-vi train` and `torch-vi sample`. The commands are its API."""
