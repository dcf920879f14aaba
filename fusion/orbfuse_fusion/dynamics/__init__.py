"""Forces, the compiled integrator, SGP4 and ephemeris interpolation."""
