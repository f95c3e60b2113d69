# A landmark with what operators have said of it.

Landmark landmark

# Empty if it has none. A name is also the landmark's TF frame.
string name

# The names of the landmarks that were merged into it, which find it too.
string[] other_names

# Its position, and its heading about the map's z axis, which is 0 unless has_heading is set.
geometry_msgs/Pose pose
bool has_heading

bool pinned

# Its object has gone. The pose is the last that was known.
bool gone
