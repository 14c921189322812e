"""Measurements of speed, accuracy and endurance. None of this is installed."""
