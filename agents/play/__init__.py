"""The players of a repeated game, and for each kind the operator who settles its rounds."""
