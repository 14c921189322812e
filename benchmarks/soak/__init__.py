"""`make soak`: hours on a simulated clock, and the real daemon with every output, under faults."""
