"""Saved results: one netCDF file each."""
