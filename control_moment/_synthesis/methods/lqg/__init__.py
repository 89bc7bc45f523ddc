"""The LQG gains that the methods 'observer' and 'augmented' share."""
