"""Linear systems with dead time, on arrays."""
