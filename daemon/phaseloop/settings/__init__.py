"""The subject file."""
