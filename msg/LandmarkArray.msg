# Every landmark of the map, by rising id, in the map frame.

std_msgs/Header header
Landmark[] landmarks
