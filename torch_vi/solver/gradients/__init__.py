"""Gradients that flow through a solution."""
