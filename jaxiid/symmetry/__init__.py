"""Labels that swap and signs that turn: the groups, and the one copy of the posterior that is fitted."""
