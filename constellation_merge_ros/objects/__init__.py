"""What the map shows of its objects: their classes, their spacing, and whether they are still there."""
