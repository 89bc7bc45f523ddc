"""Plants with dense matrices: `StateSpace`, `TransferFunction` and `Plant`."""
