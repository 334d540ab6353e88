"""From tables and device exports to the contents of `Curves`."""
