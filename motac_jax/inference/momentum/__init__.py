"""Training momentum on top of a fitted model, and weighing it on held-out steps."""
