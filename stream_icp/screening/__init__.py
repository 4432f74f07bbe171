"""From events to features, p-values and decisions, for every caller alike. It has no Kafka, disk or clock."""
