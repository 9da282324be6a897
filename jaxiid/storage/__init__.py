"""Saved samplers."""
