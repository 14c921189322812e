"""Amplifiers, trigger boxes, recording files and their emulators. Not a public API."""
