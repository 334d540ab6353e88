"""Variances and confidence bands."""
