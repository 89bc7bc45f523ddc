"""Nonlinear plants: their steady states, their designs, and the check of their loops."""
