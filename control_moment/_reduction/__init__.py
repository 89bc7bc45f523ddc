"""Model reduction by moment matching."""
