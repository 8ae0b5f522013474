"""The one training loop that every recipe, seed sweep and device layout shares."""
