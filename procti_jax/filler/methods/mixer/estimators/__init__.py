"""Base estimators: the simple models whose estimates the mixer combines. They use NumPy and SciPy only."""
