"""Orbit determination and sensor calibration. Internal: SI units, radians, GCRF and TAI."""
