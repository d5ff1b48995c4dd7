"""Alerts: clusters of places and recent steps with more events than a model expected."""
