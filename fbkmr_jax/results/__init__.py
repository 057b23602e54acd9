"""A finished fit: its tables and diagnostics."""
