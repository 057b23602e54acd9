"""Reading files, checking them, and building the design."""
