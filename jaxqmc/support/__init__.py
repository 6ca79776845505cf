"""Tools that every layer uses and that hold no physics: errors, array types, options, text and files."""
