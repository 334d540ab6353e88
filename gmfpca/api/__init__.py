"""The public functions: check the input, call the steps, label the result."""
