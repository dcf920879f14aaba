"""CCSDS navigation data messages."""
