"""Counters, angles and codes: turning each into continuous inputs for the method, and its fill back again."""
