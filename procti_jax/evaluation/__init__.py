"""Scoring a benchmark: trials, metrics and their summary."""
