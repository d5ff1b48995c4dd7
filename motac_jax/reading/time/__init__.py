"""When each row happened: which columns say so, and how their dates and clocks are read."""
