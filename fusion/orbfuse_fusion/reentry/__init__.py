"""When and where a decaying orbit ends."""
