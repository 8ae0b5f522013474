"""The networks of the `fast` recipe."""
