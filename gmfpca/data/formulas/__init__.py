"""Formulas of fixed effects.

They are saved with fits, so no part of one is ever run as code. `syntax` parses a formula into
trees, `expressions` works out their values, and formulaic only expands the operators and codes the
categories.
"""

from gmfpca.data.formulas.design import FixedDesign, check_full_rank, formula_columns

__all__ = ["FixedDesign", "check_full_rank", "formula_columns"]
