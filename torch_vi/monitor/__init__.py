"""Residual, gap and limits in TensorBoard."""

from torch_vi.monitor.monitor import Monitor

__all__ = ["Monitor"]
