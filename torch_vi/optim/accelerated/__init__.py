"""Accelerated mirror-prox, with its search for the constants and its certificate."""

from torch_vi.optim.accelerated.certificate import Certificate
from torch_vi.optim.accelerated.mirror_prox import AMP, AcceleratedMirrorProx

__all__ = ["AMP", "AcceleratedMirrorProx", "Certificate"]
