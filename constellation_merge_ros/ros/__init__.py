"""The live node, its worker and the player: the only code that imports rclpy."""
