"""From a game to CasADi templates: one for each group, joined by a short vector of signals."""
