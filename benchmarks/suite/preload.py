"""Loads the compiled loops once for the whole suite.

asv imports every module here in one process, and forks that for each benchmark. So what is loaded at import is not
loaded again hundreds of times. The scripts that borrow from ``work`` never import this module.
"""

from .work import warm_up

warm_up()
