"""Directions of satellites from the visibilities of a radio interferometer."""
