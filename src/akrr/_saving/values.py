"""Converting Python values to strict JSON and back, with their arrays set aside.

Only the classes listed here can be rebuilt.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from akrr._base import Array, is_integer, quoted
from akrr._core.model import Model, Posterior, UnseenSlopes
from akrr._effects.factors import LevelConstants
from akrr._effects.final import Effects
from akrr._estimators.inputs import NotSaved
from akrr._estimators.warm_start import Lineage
from akrr._intervals.adaptive import AdaptiveBand, Ramps
from akrr._intervals.allowances import Allowance
from akrr._intervals.conformal import Calibration
from akrr._intervals.fifths import Fifths
from akrr._losses.huber import Huber
from akrr._losses.logistic import Logistic, Multinomial
from akrr._losses.quantile import Quantile
from akrr._losses.squared_error import SquaredError
from akrr._losses.transforms import Logarithm, SquareRoot
from akrr._losses.tweedie import Tweedie
from akrr._reading.profile import Profile
from akrr._saving import splitters
from akrr._tables.classes import Classes
from akrr._tables.codings import Category, Date, Duration, Ignored
from akrr._tables.encoder import TableEncoder
from akrr._tables.extent import Extent
from akrr._tables.labels import Labelled
from akrr._tables.template import EncoderTemplate
from akrr.backends import Centres, Exact, Fourier, Nystrom, Sketch, Waves
from akrr.kernels import Gaussian, Laplacian, Matern, PeriodicSpline, Polynomial, Product, Scaled, Sum, Warped

# These names are the file format. They are written out, so that renaming something in the code cannot change it.
_TYPES: dict[str, tuple[type, str]] = {
    "Gaussian": (Gaussian, "length_scale columns categorical"),
    "Matern": (Matern, "length_scale nu columns categorical"),
    "Laplacian": (Laplacian, "length_scale columns categorical"),
    "Polynomial": (Polynomial, "degree length_scale coef0 centre columns"),
    "PeriodicSpline": (PeriodicSpline, "order period columns"),
    "Sum": (Sum, "k1 k2"),
    "Product": (Product, "k1 k2"),
    "Scaled": (Scaled, "kernel scale"),
    "Warped": (Warped, "kernel centre width matrix columns differences"),
    "Exact": (Exact, ""),
    "Nystrom": (Nystrom, "landmarks"),
    "Sketch": (Sketch, "kind"),
    "Fourier": (Fourier, "frequencies"),
    "Centres": (Centres, "kernel points"),
    "Waves": (Waves, "frequencies phases amplitudes origin warp"),
    "TableEncoder": (TableEncoder, "n_columns names fill coded flagged bounds labels"),
    "EncoderTemplate": (EncoderTemplate, "encoder extrapolation"),
    "Extent": (Extent, "ends supported plausible donors"),
    "Category": (Category, "levels shares is_declared order"),
    "Date": (Date, "zone cycles"),
    "Duration": (Duration, ""),
    "Ignored": (Ignored, "reason"),
    "Model": (Model, "centre offset slopes basis coefficients in_float32"),
    "SquaredError": (SquaredError, ""),
    "Huber": (Huber, "threshold"),
    "Tweedie": (Tweedie, "power"),
    "Quantile": (Quantile, "quantile smoothing"),
    "Logistic": (Logistic, "class_weights"),
    "Multinomial": (Multinomial, "class_weights"),
    "SquareRoot": (SquareRoot, "variance factor"),
    "Logarithm": (Logarithm, "shift variance factor"),
    "Posterior": (Posterior, "centre offset slopes penalty centres factor inner trend unseen"),
    "UnseenSlopes": (UnseenSlopes, "deviations seen free overlap"),
    "Ramps": (Ramps, "sources starts ends"),
    "AdaptiveBand": (AdaptiveBand, "of_features landmarks of_predictions coefficients calibration fifths"),
    "Fifths": (Fifths, "edges calibrations zero_shares"),
    "Allowance": (Allowance, "column scales powers freedom"),
    "Calibration": (Calibration, "sizes ranks"),
    "Lineage": (Lineage, "arguments rows loss"),
    "Labelled": (Labelled, "labels values"),
    "NotSaved": (NotSaved, "kind"),
    "Profile": (Profile, "rows missing importances"),
    "LevelConstants": (LevelConstants, "columns levels constants"),
    "Effects": (Effects, "estimates covariance rows groups further_variance freedom"),
}
_NAMES = {kind: name for name, (kind, _) in _TYPES.items()}


def is_known(value: object) -> bool:
    """Whether the class of ``value`` is one that the file format lists by name."""
    return type(value) in _NAMES


def savable_cv(cv: Any) -> Any:
    """Return the argument ``cv`` if it can be saved, or else a `NotSaved` placeholder.

    A user's own splitter is code, and a list of splits grows with the rows, so neither is saved.
    """
    if cv is None or is_integer(cv) or splitters.is_splitter(cv) or isinstance(cv, NotSaved):
        return cv
    return NotSaved(type(cv).__name__)


class Encoder:
    """A callable that turns a value into JSON, and collects its arrays in ``arrays``.

    An array that occurs twice is stored once.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self._names: dict[int, str] = {}

    def __call__(self, value: Any) -> Any:
        if (labelled := Labelled.of(value)) is not None:
            value = labelled
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list | range | set):
            return [self(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": self(list(value))}
        if isinstance(value, slice):
            return {"slice": self([value.start, value.stop, value.step])}
        if isinstance(value, dict):
            return {"dict": self([list(item) for item in value.items()])}
        if isinstance(value, Classes):
            return self._classes(value.labels)
        if is_known(value):
            name = _NAMES[type(value)]
            return {"type": name, **{field: self(getattr(value, field)) for field in _TYPES[name][1].split()}}
        if splitters.is_splitter(value):
            arguments = {name: self(given) for name, given in splitters.arguments_of(value).items()}
            return {"splitter": type(value).__name__, "arguments": arguments}
        if hasattr(value, "__array__"):
            return self._array(np.asarray(value))
        raise ValueError(
            f"akrr.save stores no code, so it takes only the built-in kernels, and cannot store {value!r}. "
            "Use pickle or joblib, which work within one version."
        )

    def _classes(self, labels: Array) -> Any:
        items = (labels.astype(np.int64) if labels.dtype.kind in "mM" else labels).tolist()
        for item in items:
            if not isinstance(item, bool | int | float | str | np.bool_ | np.number):
                raise ValueError(
                    f"akrr.save stores labels that are text, numbers or NumPy's dates, and not {quoted(item)}. "
                    "Fit with y.astype(str), or use pickle or joblib, which work within one version."
                )
        return {"classes": self(items), "dtype": "str" if labels.dtype.kind == "U" else labels.dtype.name}

    def _array(self, array: Array) -> Any:
        if array.dtype.kind not in "biuf":
            return self(array.tolist())
        name = self._names.setdefault(id(array), f"{len(self._names)}.npy")
        self.arrays[name] = array
        return {"array": name}


class Decoder:
    """A callable that turns the JSON from an `Encoder` back into a value.

    An array is read once, however often the document names it.
    """

    def __init__(self, read: Callable[[str], Array]) -> None:
        self._read = functools.cache(read)

    def __call__(self, value: Any) -> Any:
        match value:
            case list():
                return [self(item) for item in value]
            case {"float": "inf" | "-inf" | "nan" as text}:
                return float(text)
            case {"tuple": list(items)}:
                return tuple(self(items))
            case {"slice": list(items)}:
                return slice(*items)
            case {"dict": list(items)}:
                return dict(self(items))
            case {"classes": list(items), "dtype": str(dtype)} if dtype == "str" or np.dtype(dtype).kind in "biufmMO":
                return Classes(np.array(self(items), dtype).reshape(len(items)))
            case {"array": str(name)}:
                return self._read(name)
            case {"splitter": str(name), "arguments": dict(arguments)}:
                return splitters.rebuild(name, {argument: self(given) for argument, given in arguments.items()})
            case {"type": str(name)}:
                kind, fields = _TYPES[name]
                return kind(**{field: self(value[field]) for field in fields.split()})
            case dict():
                raise ValueError(f"unknown entry with the keys {list(value)}")
        return value
