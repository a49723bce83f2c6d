"""What surrounds a solve: checks, classification, file reading and the command line."""
