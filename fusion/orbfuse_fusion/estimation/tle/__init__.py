"""Weighted least squares on SGP4 mean elements."""
