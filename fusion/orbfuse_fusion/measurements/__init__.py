"""Sensors, the measurement table, and one model for each observable."""
