"""What lets the launcher use a table or the mixer, and the filler use a run."""
