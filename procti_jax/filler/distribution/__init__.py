"""From a method's prediction to the values that are written: calibrated, spliced, related and bounded."""
