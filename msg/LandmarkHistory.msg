# When each landmark was seen, and the landmarks whose objects have gone.

std_msgs/Header header

# One entry for each landmark of LandmarkArray, and then for each of gone. Stamps are in nanoseconds.
int64[] ids
int64[] first_seen_ns
int64[] last_seen_ns

# As they were when last seen. One that is seen again returns to LandmarkArray with its id.
Landmark[] gone
