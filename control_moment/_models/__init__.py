"""Plants, generators and compensators. Arguments are checked here, once."""
