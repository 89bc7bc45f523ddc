"""Solvers and subspaces, on arrays. Only this layer imports slycot."""
