"""Which rows belong to which series, and in what order."""
