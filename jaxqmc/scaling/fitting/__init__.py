"""The problem fit. It takes `Data`, and reads no files."""
