"""Brings a start, and the variables themselves, to the scale of the data."""
