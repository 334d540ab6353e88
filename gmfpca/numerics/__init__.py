"""Splines, compiled kernels and parallel blocks: arrays only."""
