"""Radars with one beam or many."""
