"""Worker processes, their jobs, and signals."""
