"""The Python side of the R package in `r/`: a child process that answers R over pipes and files."""
