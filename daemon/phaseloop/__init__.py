"""Real-time phase-locked stimulation."""
