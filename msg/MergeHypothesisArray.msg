# The hypotheses that are open, and those most recently decided, in the map frame.

std_msgs/Header header
MergeHypothesis[] hypotheses
