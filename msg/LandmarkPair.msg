# Two landmarks that may be one object, and where they stood when the hypothesis was judged.

int64 newer_id
int64 older_id
geometry_msgs/Point newer_position
geometry_msgs/Point older_position
