"""The methods that can fill a table, each behind the interface in `interface.py`."""
