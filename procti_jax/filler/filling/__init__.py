"""Filling one table, whichever method does it: validation, calibration, kinds of column, bounds and totals."""
