"""From rows to what models see: encoding, entity profiles and reports."""
