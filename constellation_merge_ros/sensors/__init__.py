"""One model for each kind of sensor, and one for odometry."""
