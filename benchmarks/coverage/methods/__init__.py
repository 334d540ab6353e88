"""A file for each method; the command finds them by itself."""
