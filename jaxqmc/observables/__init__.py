"""What each observable is, and how it follows from what a method measures. NumPy only."""
