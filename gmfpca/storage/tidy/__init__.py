"""Results as plain tables, and those as CSV files."""
