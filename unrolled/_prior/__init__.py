"""The learned regulariser, and how it restores an image."""
