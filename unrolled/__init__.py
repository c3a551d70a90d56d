"""Learning on top of proxtorch."""
