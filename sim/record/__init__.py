"""The event stream of a run, and the directory that keeps it."""
