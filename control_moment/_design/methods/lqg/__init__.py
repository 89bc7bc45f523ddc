"""The LQG compensators and gains that several methods share."""
