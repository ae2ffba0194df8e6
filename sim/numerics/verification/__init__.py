"""The evidence in certificates: interval bounds, convexity proofs, dual bounds, rays and gap allowances."""
