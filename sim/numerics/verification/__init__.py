"""The evidence in certificates: interval bounds, convexity proofs, dual bounds and rays."""
