"""The TLE fit, batch least squares, the filter and its smoother, and initial orbits."""
