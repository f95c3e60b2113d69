"""What the drive shows of the robot: its noise, its steady errors, and the faults of its set-up."""
