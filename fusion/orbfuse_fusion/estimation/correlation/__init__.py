"""Which object a track is of: tracks to orbits, and tracks to tracks."""
