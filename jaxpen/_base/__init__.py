"""Arrays, control flow and counters."""
