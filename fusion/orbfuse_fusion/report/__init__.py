"""A result to plots and HTML."""
