"""Steps 1 and 2: sliding bins and a nested GLMM in each."""
