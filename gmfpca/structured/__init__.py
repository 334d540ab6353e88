"""Structured FPCA: step 3 and the scores of Gaussian curves, smoothed or raw, in any design."""
