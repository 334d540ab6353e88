"""`fit` and `mfpca`, and what follows from their result."""
