"""Space surveillance data exchange and fusion."""
