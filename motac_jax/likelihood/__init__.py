"""Fast ways to compute the likelihood, the choice among them, and each device's data.

Here a path is such an algorithm: `tiles`, `sparse` or `basis`. Cells are reordered and padded to
suit the devices, and a cell's position in that order is its slot.
"""
