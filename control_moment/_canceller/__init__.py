"""`cancel_tones`: a controller for tones whose frequencies move.

A filter takes the known effect of the controls out of the measurements. What is left, the residual,
is the disturbance as it would be without the canceller. One phasor follows each tone in it, and the
inverse of the plant's gain at that tone turns the phasor into a control.

Within this folder, time is counted in samples. A frequency is then an *angle* per sample, and a
*rate* is the share of a phasor's error that one sample removes. Signals are in units in which the
plant's gains at the tones are about 1.
"""
