"""What iterative methods share: the loop, restarts, fallbacks and checkpoints."""
