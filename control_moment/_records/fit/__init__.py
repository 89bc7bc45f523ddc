"""`fit_plant`: a rational model with delays, from one logged experiment."""
