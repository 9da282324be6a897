"""The two ways to turn an envelope into draws, and how the draws of several modes are merged."""
