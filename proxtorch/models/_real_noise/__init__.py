"""Measuring the noise of cameras and instruments from one image."""
