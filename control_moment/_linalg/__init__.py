"""Linear algebra on arrays. Only this folder imports slycot."""
