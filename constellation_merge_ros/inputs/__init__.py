"""Messages, bags and parameter files to plain records: validation, transforms and time alignment."""
