"""Curves, their checks, readers and simulation."""
