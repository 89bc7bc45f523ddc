"""Derivatives of a black box, and the steady motions of nonlinear equations."""
