# One object of the map.

# A landmark has the id of its oldest track, and keeps it until it is merged into an older landmark.
int64 id

# Empty for the unlabelled class.
string class_name

geometry_msgs/Point position

# Row-major 3x3 on the map's axes, m^2. Relative to the nearby path: the map's drift is not in it.
float64[9] covariance

# Extents along the object's own axes in m, zero where unknown. ~/landmark_boxes has their heading.
geometry_msgs/Vector3 size

# How many detections, and how many unbroken sightings, it is made of.
uint32 detections
uint32 tracks

# The landmarks that were merged into this one.
int64[] merged_ids
