"""A module's named weights, and how they are stored."""
