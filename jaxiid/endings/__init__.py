"""The two ends of a fit, on one map: shells around it, or coupled chains through it."""
