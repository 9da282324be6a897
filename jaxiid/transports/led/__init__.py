"""A triangular map of one fixed shape, which learns on the device. Small data sets of a study are fitted with it."""
