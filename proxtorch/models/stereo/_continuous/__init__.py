"""Real-valued disparity and an illumination field, by repeated linearisation."""
