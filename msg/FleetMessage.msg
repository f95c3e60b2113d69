# What the robots of a fleet say to each other, all on one topic. docs/fleet.md describes the exchange.

# Which versions of whose maps the sender holds.
uint8 ANNOUNCEMENT=0
# The parts that it lacks, and the robot that is to send them.
uint8 REQUEST=1
# One part of a map.
uint8 PART=2

# A robot ignores a format that is newer than its own, and says so.
uint16 format

# The sender, and a number that rises each time that it begins with an empty or a loaded map.
string robot
int64 incarnation

uint8 kind

# CRC-32 of the four fields above and of data.
uint32 checksum

# JSON, compressed with zlib.
uint8[] data
