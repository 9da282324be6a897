"""What is wrong with a target or a fit, in words."""
