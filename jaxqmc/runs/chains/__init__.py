"""Advancing chains in one process: the compiled loop, warm-up and repairs."""
