"""The paper's analysis: the moment transfer operator, assignability and targets."""
