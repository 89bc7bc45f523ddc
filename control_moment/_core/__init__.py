"""Errors, arguments, the time base and progress: what every other folder needs."""
