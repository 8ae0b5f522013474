"""From an understood table to what a method reads: its history, its screening, its kinds and its holidays."""
