"""Mathematical programs with complementarity constraints (MPCCs): leaders' problems and followers' KKT."""
