# This node beside AMCL, slam_toolbox or robot_localization, which owns map to odom. docs/nav2.md explains each setting.
# Give this file to slam.launch.py, and copy the other node's section into Nav2's parameter file.
constellation_merge:
  ros__parameters:
    follow_map_frame: true
    footprints:
      classes: ["*"]

# The occupancy map stays the static layer. The cloud adds the objects that the laser cannot see.
global_costmap:
  global_costmap:
    ros__parameters:
      plugins: [static_layer, obstacle_layer, inflation_layer]
      obstacle_layer:
        plugin: nav2_costmap_2d::ObstacleLayer
        # Keep your own sensor here as well: its rays clear the cells of an object that has gone.
        observation_sources: scan objects
        objects:
          topic: /constellation_merge/footprint_cloud
          data_type: PointCloud2
          marking: true
          clearing: false
          min_obstacle_height: -1.0
          max_obstacle_height: 2.0
          obstacle_max_range: 10.0
