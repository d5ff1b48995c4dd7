"""The demo's synthetic city, and counts written out as events."""
