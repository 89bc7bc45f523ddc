"""What is true of any loop, whoever designed it: the check, margins, settling and simulation."""
