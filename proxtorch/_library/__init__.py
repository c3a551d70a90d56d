"""Layers as single `torch.library` operators, for `torch.compile` and `torch.export`."""
