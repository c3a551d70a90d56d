"""What the convex restoration models, `TotalVariation` and `NLTV`, share."""
