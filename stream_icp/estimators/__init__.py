"""The scikit-learn and river faces."""
