"""The managed node: its topics, services and parameters."""
