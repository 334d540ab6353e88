"""Step 3: smooth multilevel covariances, and their components."""
