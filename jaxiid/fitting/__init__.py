"""The ladder of transports, and the loops that climb it and draw from its envelopes."""
