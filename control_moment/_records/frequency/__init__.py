"""From raw signals to a frequency response with its standard errors."""
