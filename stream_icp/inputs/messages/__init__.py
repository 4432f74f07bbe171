"""Messages in their wire formats."""
