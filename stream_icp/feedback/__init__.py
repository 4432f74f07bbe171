"""All that the stream learns from: labels, kept events and verdicts, and the leader's work on them."""
