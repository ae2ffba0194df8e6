"""Small leaders over large followers: a search over the leaders' own decisions, around the followers' solve."""
