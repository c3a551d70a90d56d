"""Small networks around the optimisation layers."""
