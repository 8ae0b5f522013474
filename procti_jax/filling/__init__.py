"""Fitting a model on a gappy table, and filling the table with it."""
