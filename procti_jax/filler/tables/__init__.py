"""Users' files and frames: read, understand, write back. Nothing here imports JAX."""
