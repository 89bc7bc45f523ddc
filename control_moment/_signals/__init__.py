"""Signal generators, and the waveforms that they produce."""
