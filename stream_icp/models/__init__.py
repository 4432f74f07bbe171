"""What scores an event: the catalogue, fast evaluators and the fitted blend."""
