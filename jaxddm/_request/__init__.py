"""What a verb was asked for, checked once."""
