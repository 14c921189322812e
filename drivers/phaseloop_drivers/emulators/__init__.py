"""Stand-ins for hardware and for a person, on ptys and loopback LSL."""
