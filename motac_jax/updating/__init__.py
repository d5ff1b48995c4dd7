"""Bringing a saved model up to date: newer exports, what they change, and how the forecast did."""
