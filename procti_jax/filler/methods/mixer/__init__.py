"""The mixer: a small pretrained network that combines many base estimates of each gap in a whole table.

`estimators/` makes the base estimates, `features.py` describes how good each has been, `forward.py` combines them,
and `passes.py` repeats that over a matrix. `prediction.py` does it for a panel. Only training needs JAX.
"""
