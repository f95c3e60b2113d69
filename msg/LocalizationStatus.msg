# How far the robot's pose in the map can be trusted.

# The pose is right within its covariance. So is that of a robot that is making a new map.
string LOCALIZED="localized"
# What the robot sees does not bear the pose out, it has drifted far on mapped ground, or nothing checks the pose.
string UNCERTAIN="uncertain"
# The robot does not know where it is in the map, and is searching.
string LOST="lost"

# The stamp is that of the latest input at the change, and 0 before any input.
std_msgs/Header header

string state

# Why, as a sentence for people. Its words may differ between releases.
string reason
