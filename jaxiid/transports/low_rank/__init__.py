"""A low-rank normal that follows a few parameters. The warm-up fits it, in any dimension."""
