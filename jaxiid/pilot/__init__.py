"""Find the modes and the typical set. An error here costs speed; the checks keep it from costing correctness."""
