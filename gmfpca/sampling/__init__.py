"""Step 4, exact: three engines that draw from one posterior."""
