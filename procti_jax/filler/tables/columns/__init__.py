"""From cells to measurements: their numbers, gaps and possible values."""
