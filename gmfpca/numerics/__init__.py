"""Families, splines, compiled kernels and parallel blocks: arrays only."""
