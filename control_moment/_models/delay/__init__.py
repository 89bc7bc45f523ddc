"""Plants with dead time."""
