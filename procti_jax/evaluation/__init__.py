"""Metrics, calibration, simple baselines and the scoring run."""
