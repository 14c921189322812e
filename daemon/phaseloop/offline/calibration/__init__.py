"""Fits a subject file to a baseline. docs/calibration.md describes the method."""
