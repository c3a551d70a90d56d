"""Choosing a layer's weights from examples."""
