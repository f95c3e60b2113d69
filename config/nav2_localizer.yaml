# This node as Nav2's localiser, in the place of AMCL. docs/nav2.md explains each setting.
# Give this file to slam.launch.py, and copy the other nodes' sections into Nav2's parameter file.
constellation_merge:
  ros__parameters:
    autostart: false
    publish_tf_while_lost: false
    corrections:
      speed: 0.2
    footprints:
      classes: ["*"]

lifecycle_manager_localization:
  ros__parameters:
    autostart: true
    node_names: [constellation_merge]

# No map server is needed: the footprints are the static layer.
global_costmap:
  global_costmap:
    ros__parameters:
      global_frame: map
      track_unknown_space: false
      plugins: [static_layer, obstacle_layer, inflation_layer]
      static_layer:
        plugin: nav2_costmap_2d::StaticLayer
        map_topic: /constellation_merge/footprint_grid
        map_subscribe_transient_local: true

local_costmap:
  local_costmap:
    ros__parameters:
      plugins: [obstacle_layer, inflation_layer]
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
