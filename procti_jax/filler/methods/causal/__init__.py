"""Filling from the past only: each gap from earlier rows and from the rest of its own row.

A result must not change by a bit when rows are added. So whatever runs along the rows is done element by element, and
never by a matrix product, whose rounding depends on the number of rows.
"""
