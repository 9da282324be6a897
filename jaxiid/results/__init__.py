"""What the user gets back: the result, its report, and ways to look at both."""
