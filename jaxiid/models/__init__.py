"""What a user brings, as one density on flat vectors."""
