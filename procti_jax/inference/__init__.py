"""A trained model: prediction, calibration, simple fills and the saved format."""
