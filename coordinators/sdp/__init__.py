"""The SDP service, and the hierarchies of relaxations that coordinators run through it."""
