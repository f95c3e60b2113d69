# The landmarks that have a name or a pin, by rising id, and then those of them that have gone.

std_msgs/Header header
NamedLandmark[] landmarks
