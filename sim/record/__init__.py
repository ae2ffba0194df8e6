"""The event stream of a run, and the run directory that stores it."""
