"""The rows of all the tables that the user gave, taken together as one record of events."""
