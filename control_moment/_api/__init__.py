"""The public functions that take linear and nonlinear plants alike, with their help."""
