"""The set-up: from a model to tested envelopes, one around each mode."""
