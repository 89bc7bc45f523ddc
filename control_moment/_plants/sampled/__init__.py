"""Continuous plants behind a hold, as a digital compensator sees them."""
