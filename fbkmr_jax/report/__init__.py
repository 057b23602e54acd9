"""A fit in words and rounded tables, for the HTML report, the terminal and notebooks. `page` writes the report."""
