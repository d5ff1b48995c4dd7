"""Road files and graphs, read as tagged lines."""
