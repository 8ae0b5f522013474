"""The networks that are trained on windows, as methods for a table."""
