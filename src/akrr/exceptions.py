"""The warnings that are akrr's own."""

__all__ = ["UnfamiliarRowsWarning"]


class UnfamiliarRowsWarning(UserWarning):
    """A warning that a row to predict has a value so far beyond the training range that it is probably a mistake."""
