"""Passes, schedules, and radars with one beam or many."""
