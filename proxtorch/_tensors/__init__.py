"""Helpers on tensors: per-sample values, decompositions and derivatives."""
