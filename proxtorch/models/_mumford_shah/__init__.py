"""The discrete Mumford-Shah model."""
