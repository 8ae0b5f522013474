"""The benchmark sets: their sources, downloads and splits."""
