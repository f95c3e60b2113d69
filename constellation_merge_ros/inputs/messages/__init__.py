"""Messages to plain records: validation, transforms and time alignment."""
