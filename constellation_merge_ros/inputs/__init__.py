"""Messages, bags and parameter files."""
