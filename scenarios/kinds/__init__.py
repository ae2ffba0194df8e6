"""The keys of each kind of scenario, and the builder of its game."""
