"""Cross-validation, the blend and the cascade."""
