"""Plants, moments and tones from recorded signals."""
