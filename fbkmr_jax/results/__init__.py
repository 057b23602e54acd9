"""A finished fit: its tables, diagnostics and storage."""
