"""Figures, on Matplotlib axes.

Each takes a result and optionally ``ax``, and returns the axes it drew on. A figure of several
panels takes and returns an array of axes; those of a `Fit` also fit into a single Axes.
"""

from gmfpca.plot.answers import reliability, score_effect
from gmfpca.plot.classes import probabilities
from gmfpca.plot.components import component, eigenfunctions, scree
from gmfpca.plot.cox import cox_density, cox_surface, hazard_ratios
from gmfpca.plot.data import heatmap, profiles, subject
from gmfpca.plot.diagnostics import bin_widths, model_checks, traces
from gmfpca.plot.effects import coefficients, mean
from gmfpca.plot.fui import fui_coefficients
from gmfpca.plot.joint import correlation, shared_components
from gmfpca.plot.marginal import (
    marginal_covariance,
    marginal_groups,
    marginal_slices,
    marginal_surface,
)
from gmfpca.plot.variability import variability

__all__ = [
    "bin_widths",
    "coefficients",
    "component",
    "correlation",
    "cox_density",
    "cox_surface",
    "eigenfunctions",
    "fui_coefficients",
    "hazard_ratios",
    "heatmap",
    "marginal_covariance",
    "marginal_groups",
    "marginal_slices",
    "marginal_surface",
    "mean",
    "model_checks",
    "probabilities",
    "profiles",
    "reliability",
    "score_effect",
    "scree",
    "shared_components",
    "subject",
    "traces",
    "variability",
]
