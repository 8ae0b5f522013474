"""Hiding known cells, and what their fills teach: the calibration and the accuracy."""
