"""Numerical batch least squares, and the safe start that it gives a filter."""
