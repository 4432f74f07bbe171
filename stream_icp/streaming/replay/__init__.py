"""A run on a file that does what workers would have done, by the events' own time."""
