"""Files and messages to rows, and the schema that both feed."""
