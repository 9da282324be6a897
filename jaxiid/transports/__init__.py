"""One folder for each transport that is fitted, with its map and the way to fit it."""
