"""Guesses at each gap from the whole table, and the evidence on how good they are. NumPy and SciPy only.

Arrays here are [column, row], so that one column's cells lie side by side in memory.
"""
