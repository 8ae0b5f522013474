"""Finding the readings that are probably faults, so that they inform no fill."""
