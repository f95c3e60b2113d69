# The claim that each pair of landmarks is one object. A figure that was not computed is NaN.

# The evidence does not suffice yet.
uint8 WAITING=0
# The evidence suffices, and merging.mode leaves the merge to an operator.
uint8 PROPOSED=1
uint8 ACCEPTED=2
uint8 REJECTED=3
uint8 UNDONE=4

# What accept_merge, reject_merge and undo_merge take.
int64 id

# When it was judged.
builtin_interfaces/Time stamp

LandmarkPair[] pairs

# The motion in the map frame that lays the newer landmarks onto the older.
geometry_msgs/Transform older_from_newer

# Geometric and joint compatibility: chi-square figures that pass below their thresholds.
float64 gc
float64 gc_threshold
float64 jc
float64 jc_threshold

# Natural log of the odds against coincidence.
float64 evidence

uint8 status
string reason
