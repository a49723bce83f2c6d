"""Checks of derivatives, and the kind of a critical point."""
