"""The check of a loop around a nonlinear plant, and its simulation."""
