"""From a file to a clean table: a module for each format."""
