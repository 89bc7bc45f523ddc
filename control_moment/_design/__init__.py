"""The canonical compensator, the design methods, the tuner and the result."""
