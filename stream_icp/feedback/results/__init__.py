"""What came of screened events: their decisions joined to their labels, and the totals of those."""
