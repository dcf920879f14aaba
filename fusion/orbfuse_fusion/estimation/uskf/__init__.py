"""The unscented Schmidt-Kalman filter and its smoother, after Kelecy et al."""
