"""Designs for nonlinear plants: a design for the linearisation, with the true steady state."""

from .solve import nonlinear_design

__all__ = ["nonlinear_design"]
