"""Small leaders, who search their own decisions while large followers solve their game."""
