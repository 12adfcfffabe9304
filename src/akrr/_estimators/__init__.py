"""The estimators: they validate, delegate and store."""
