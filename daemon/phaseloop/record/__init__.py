"""The session folder: how it is written and read back."""
