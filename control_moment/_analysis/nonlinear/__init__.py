"""The steady states of nonlinear plants, and the signals and targets that they take."""
