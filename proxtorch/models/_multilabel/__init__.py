"""Labelling by convex lifting."""
