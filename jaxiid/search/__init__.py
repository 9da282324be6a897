"""The search for peaks, walls, and mass that a fit leaves out."""
