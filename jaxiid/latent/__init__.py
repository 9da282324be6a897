"""A density seen through a map, and the way back to the user's parameters."""
