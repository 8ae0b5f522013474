"""The steps of a fit and of a fill, in their order. Start at `fill.py`."""
