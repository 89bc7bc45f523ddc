"""The controller as C: its tables, the check of their rounding, and the source around them."""
