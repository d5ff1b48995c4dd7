"""Grids, road networks and the travel times between cells."""
