"""Object-level SLAM that closes loops by merging duplicated constellations of landmarks."""
