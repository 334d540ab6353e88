"""Cox models on scores and on whole curves."""
