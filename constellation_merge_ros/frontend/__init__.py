"""From odometry and scans to keyframes and tracks."""
