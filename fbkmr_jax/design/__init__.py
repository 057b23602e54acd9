"""A frame becomes checked arrays: formulas, coding, checks and splits."""
