"""The options of `fit`: their choices, the records in which they travel, and words for unknown ones."""
