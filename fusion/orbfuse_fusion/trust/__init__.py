"""Sensor metrics and stages."""
