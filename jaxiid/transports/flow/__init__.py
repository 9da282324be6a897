"""A small normalising flow, for curved targets of up to a few hundred parameters."""
