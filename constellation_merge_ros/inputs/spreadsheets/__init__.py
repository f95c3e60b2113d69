"""Text tables as spreadsheets save them, in any locale."""
