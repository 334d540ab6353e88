"""Step 4: the approximate posterior, its refinement and the three samplers."""
