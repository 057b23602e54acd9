"""Figures. `plotter` lists them."""
