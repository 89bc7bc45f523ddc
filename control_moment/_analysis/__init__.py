"""Moments, the moment transfer operator, assignability and estimation."""
