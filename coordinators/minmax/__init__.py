"""Kind `minmax`: minimize a rational function plus the largest of several."""
