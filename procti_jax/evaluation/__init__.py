"""Scoring a benchmark: scenarios, metrics and their summary."""
