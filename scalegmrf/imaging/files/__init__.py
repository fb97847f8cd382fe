"""Image files: read them, write them, and restore one into another."""
