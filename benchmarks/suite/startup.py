"""Importing and compiling, each timed in a new process."""

from .work import SMALLEST

_DATA = "import akrr; X, y = akrr.datasets.make_trigonometric(500, random_state=0)"
_EMPTY_CACHE = (
    "import os, tempfile; cache = tempfile.TemporaryDirectory(); os.environ['NUMBA_CACHE_DIR'] = cache.name; "
)
_FIT = "akrr.AdaptiveKernelRidge().fit(X, y).predict(X)"


class Startup:
    number, rounds, repeat = 1, 1, 1 if SMALLEST else 3

    def timeraw_import(self):
        return "import akrr"

    def timeraw_first_fit_compiling(self):
        return _FIT, _EMPTY_CACHE + _DATA

    def timeraw_first_fit_from_the_cache(self):
        return _FIT, _DATA
