"""A tilted normal, for a normal likelihood under independent priors that are far from normal, or the reverse."""
