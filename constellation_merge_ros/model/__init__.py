"""The map and the open run as data: measurements, estimates, merges and calibrations."""
