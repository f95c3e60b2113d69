"""Bags of every kind to messages, with no ROS."""
