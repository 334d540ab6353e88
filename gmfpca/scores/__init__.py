"""Step 4: the approximate posterior of the scores, and refinement."""
