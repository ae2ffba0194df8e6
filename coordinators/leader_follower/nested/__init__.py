"""Small leaders over large followers: they search their own decisions, while the followers solve their game."""
