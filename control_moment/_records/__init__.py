"""Moments and tones from recorded signals."""
