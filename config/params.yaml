# Every parameter at its default, for the node and for replay alike. Copy what you need.
# Written from config.py by `make parameters`.
/**:
  ros__parameters:
    # The frame of the map.
    map_frame: "map"
    # The odometry's frame. Empty: as the odometry message says, or odom.
    odom_frame: ""
    # The robot's frame. Empty: as the odometry message says, or base_link.
    base_frame: ""
    # Publish map to odom.
    publish_tf: true
    # Time between map to odom transforms, s. (0.005 to 10)
    transform_period: 0.05
    # How far map to odom is stamped ahead of the latest odometry, s. (0 to 10)
    transform_tolerance: 0.2
    # Time between updates of landmarks, markers and path, s. (0.05 to 600)
    publish_period: 1.0
    # Configure and activate without a lifecycle manager.
    autostart: true
    # The robot moves in a plane.
    planar: false
    # Travel between keyframes, m. (0.001 to 1000)
    minimum_travel_distance: 0.5
    # Turn between keyframes, rad. (0.001 to 3)
    minimum_travel_heading: 0.3
    # The saved map to start from, and the file that saves default to.
    map_file_name: ""
    # Time between saves to map_file_name, s. 0: never. (0 to 86400)
    autosave_period: 0.0
    # A CSV of surveyed objects, whose frame the map then takes.
    landmarks_file: ""
    # Find the robot in the map, and leave that map unchanged but for edits.
    localization_only: false
    # Time that the node's worker gets for one step before it is replaced, s. A slow one gets more. 0: no
    # limit. (0 to 86400)
    worker_timeout: 60.0
    # Publish map to odom also while the state is lost, when it is only a guess.
    publish_tf_while_lost: true
    # Ignore all detections. The pose and TF go on by odometry.
    paused: false
    # Another node publishes map to odom. Map the objects in its frame, and publish no map to odom.
    follow_map_frame: false
    # Time between heartbeats to a lifecycle manager while autostart is false, s. 0: no bond. (0 to 10)
    bond_heartbeat_period: 0.1

    # How the odometry drifts.
    odometry:
      # Position drift, m per sqrt(m) travelled. (0.0001 to 10)
      translation_sigma: 0.05
      # Rotation drift, rad per sqrt(m) travelled. (1e-05 to 1)
      rotation_sigma: 0.01
      # Rotation drift, rad per sqrt(rad) turned. (0 to 1)
      turn_sigma: 0.02
      # Where odometry comes from: the odom topic, TF, or TF only when there is no such topic. (auto, topic,
      # tf)
      source: "auto"
      # A step faster than this is a jump of the frame, m/s. (0.1 to 1000)
      max_speed: 60.0

    # The detector and the objects.
    detections:
      # Noise along the line of sight, m. (0.0001 to 100)
      range_sigma: 0.15
      # Noise across the line of sight, rad. (1e-05 to 1)
      bearing_sigma: 0.01
      # Noise of a 2D box's centre, pixels. (0.01 to 1000)
      pixel_sigma: 4.0
      # How far an object's apparent centre moves with the viewpoint, m. (0 to 100)
      position_sigma: 0.1
      # position_sigma by class, as in ["vehicle:1.0"].
      class_position_sigmas: [""]
      # How far the centre of each class lies behind its 3D detections, m, as in ["vehicle:0.9"].
      class_near_faces: [""]
      # For the sensors whose topics fit a shell pattern, as in ["/rear/*:delay:0.2"]: range_sigma,
      # bearing_sigma, pixel_sigma, depth_sigma; roll, pitch and yaw against TF and elevation, rad; delay of
      # the stamps, s; focal_error, the share by which the camera's focal length is stated too long.
      sensor_values: [""]
      # Detections farther than this are dropped, m. (0.1 to 1000)
      max_range: 20.0
      # Detections that score less are dropped. (0 to 1)
      min_score: 0.0
      # Classes that move, by name or number.
      ignore_classes: [""]
      # Shell patterns for class names that each name one object, as in ["tag36h11:*"].
      unique_classes: [""]
      # The field of a 3D detection that holds its position. (auto, pose, bbox)
      position_field: "auto"
      # The frame of detections whose frame_id is empty.
      sensor_frame: ""
      # 2D boxes come from the rectified image, not the raw one.
      rectified: false
      # How long odometry waits for late detections, s. (0 to 30)
      max_delay: 2.0
      # Further topics of detections for the node.
      extra_topics: [""]
      # Further cameras for the node, as in ["rear/detections:rear/camera_info"].
      extra_cameras: [""]
      # Further noise along the line of sight that grows with the range squared, m at 1 m. (0 to 1)
      depth_sigma: 0.0

    # What the drive shows of the robot takes the place of the values given.
    learning:
      # Shell patterns for the values that stay as given, as in ["*_sigma", "delay"]. ["*"] holds them all.
      fixed: [""]

    # The short-term tracker.
    tracking:
      # Detections that a track needs to make a landmark, unless it lasts for a second. (1 to 1000)
      min_detections: 4
      # Angle that a track of 2D boxes must be seen across, rad. (0.01 to 1.5)
      min_parallax: 0.1

    # The search for duplicated constellations, and the decision.
    merging:
      # Merge, only propose merges to an operator, or do not search. (merge, propose, off)
      mode: "merge"
      # Time between searches, s of the inputs' stamps. Up to three times that while little is new. (0.01 to
      # 600)
      period: 1.0
      # Travel that a constellation is gathered over, in multiples of detections.max_range. 0 is the paper's
      # rule: one pose sees it all. (0 to 100)
      stretch: 3.0
      # What a constellation's frame minimises in the local marginals. (trace, determinant)
      frame_criterion: "trace"
      # The paper's rule: detections of different classes are different objects.
      strict_classes: false
      # Share of true matches that the chi-square gates pass. (0.5 to 0.999999)
      confidence: 0.999
      # Tree nodes that one search may visit. A test of GC counts as 40. (1 to 10000000)
      node_budget: 20000
      # Verify hypotheses by joint compatibility (JC).
      verify: true
      # Log odds against coincidence that a merge needs. Closing a loop takes 1.4 times this, relocalising 2.
      # (0 to 1000)
      min_evidence: 10.0
      # Log odds that a merge needs over its best rival. (0 to 1000)
      min_margin: 5.0
      # How many times its stated sigma the odometry may really drift. (1 to 100)
      drift_margin: 3.0

    # How fast the published pose follows a correction, such as a loop closure.
    corrections:
      # The speed at which a small correction is spread over time, m/s. 0: at once. (0 to 100)
      speed: 0.0
      # Likewise for its turn, rad/s. (0.001 to 10)
      turn_rate: 0.05
      # A correction that shifts the robot farther is made at once, m. (0 to 100)
      max_distance: 2.0
      # So is one that turns it farther, rad. (0 to 3)
      max_angle: 0.3

    # The objects' outlines on the ground, for costmaps.
    footprints:
      # Shell patterns for the classes whose footprints are published, as in ["cone"] or ["*"].
      classes: [""]
      # The side of a cell, and the spacing of the cloud, m. (0.005 to 10)
      resolution: 0.05
      # The least length and width of a footprint, m. (0 to 100)
      min_size: 0.3
      # Free ground around the path and the objects in the grid, m. (0 to 1000)
      margin: 5.0
      # A grid that would have more cells gets larger ones. (100 to 100000000)
      max_cells: 4000000
      # The cloud holds the outlines within this distance of the robot, m. (0.1 to 1000)
      range: 10.0
      # The cloud holds at most the nearest so many points. (1 to 1000000)
      max_points: 10000

    # Robots that find each other's maps, and share one.
    fleet:
      # Exchange maps with the other robots in the DDS domain.
      enabled: false
      # This robot's name, which no other may have. Empty: the node's namespace.
      name: ""
      # The one topic that all robots of the fleet talk on.
      topic: "/constellation_merge_fleet"
      # Time between updates of the common map, s. A large one is updated less often. (0.1 to 3600)
      period: 4.0
