"""Step 3: smooth multilevel and structured covariances, and their components."""
