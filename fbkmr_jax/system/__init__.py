"""The machine: its files, memory and cores."""
