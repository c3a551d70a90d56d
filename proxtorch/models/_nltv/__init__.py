"""Non-local total variation."""
