"""Generalized linear models on a fit's scores."""
