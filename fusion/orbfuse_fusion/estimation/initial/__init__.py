"""Orbits of objects that have no prior."""
