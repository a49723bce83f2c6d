"""The matrices that stand in for the derivative."""
