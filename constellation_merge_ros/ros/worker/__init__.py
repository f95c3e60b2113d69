"""The process that holds the engine, and what keeps it alive."""
