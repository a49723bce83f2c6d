"""The sparse matrix of a lowered operator, multiplied out at run time."""
