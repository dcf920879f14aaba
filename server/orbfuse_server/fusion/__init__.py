"""Runs the fusion as data arrives: what to run, on which worker, and what to publish."""
