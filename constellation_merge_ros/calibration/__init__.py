"""Learns the robot from its drive: its noise, its systematic errors, and the faults of its set-up."""
