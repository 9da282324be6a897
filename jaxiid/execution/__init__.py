"""Blocks, threads, devices, ranks and progress. Nothing here knows any statistics."""
