"""Neighbouring formats, each to and from a CCSDS message."""
