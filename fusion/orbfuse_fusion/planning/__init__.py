"""What each sensor can observe, and what it should."""
