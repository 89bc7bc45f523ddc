"""The exported controller beside a clamped PID, on machines that differ from their models."""
