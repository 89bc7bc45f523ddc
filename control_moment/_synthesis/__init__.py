"""Compensator design: one file per method, and one check of the result."""
