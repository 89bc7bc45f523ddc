"""Plants that are a `control.NonlinearIOSystem`, and the laws and loops around them."""
