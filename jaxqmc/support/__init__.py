"""What every layer uses, and no physics: errors, array types, text and files."""
