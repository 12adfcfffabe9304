"""Pictures of a fitted model. They need Matplotlib, which the extra ``plot`` installs."""

from akrr.plotting._contributions import ContributionsDisplay
from akrr.plotting._effects import EffectsDisplay

__all__ = ["ContributionsDisplay", "EffectsDisplay"]
