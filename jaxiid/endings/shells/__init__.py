"""Shells with their bounds and their test, and draws by rejection or by minorization."""
