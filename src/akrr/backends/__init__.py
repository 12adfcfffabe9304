"""Backends. An approximate backend only chooses a basis for the kernel part; the solvers are shared."""

from akrr._core.basis import Centres, Waves
from akrr.backends._base import Backend, Exact
from akrr.backends._fourier import Fourier
from akrr.backends._nystrom import Nystrom
from akrr.backends._sketch import Sketch

__all__ = ["Backend", "Centres", "Exact", "Fourier", "Nystrom", "Sketch", "Waves"]
