"""How far to go along a direction, so that a run converges from afar."""
