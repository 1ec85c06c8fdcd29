"""The files of Stata, SPSS, SAS and R, each read whole into a DataFrame."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.files.encoding import open_bytes
from bayessae.data.files.options import File, option
from bayessae.data.files.reader import FrameReader
from bayessae.errors import InputError, listing, suggestion

# By column, the names that the file gives to its codes.
ValueLabels = dict[str, Mapping[Any, str]]


class StatisticalReader(FrameReader):
    """A column whose every value has a label comes as those labels, in the order of the codes."""

    def __init__(self, kind: str, path: Path, name: str, file: File, role: str) -> None:
        super().__init__(pd.DataFrame(), name, file, role)
        load = {"Stata": self._stata, "SPSS": self._spss, "SAS": self._sas, "R": self._r}[kind]
        with warnings.catch_warnings():
            # The libraries warn about every class and attribute that they leave unconverted.
            warnings.simplefilter("ignore")
            frame, self._value_labels = load(path, file)
        self._frame = frame.reset_index(drop=True)
        self.columns = list(map(str, frame.columns))

    def _values(self, column: str) -> pd.Series:
        values = super()._values(column)
        labels = self._value_labels.get(column, {})
        codes = sorted(values.dropna().unique().tolist()) if labels else []
        named = {code: labels[code] for code in codes if code in labels}
        if not named:
            return values
        where = f"column {column!r} of {self.name}"
        pairs = listing((f"{code!r} = {label!r}" for code, label in named.items()), 4)
        if len(set(named.values())) < len(codes):
            self.note(
                f"Not every value in {where} has a label of its own, so the values are used as "
                f"they are. Check that none of these stands for missing: {pairs}."
            )
            return values
        self.note(f"The codes in {where} were replaced by their labels: {pairs}.")
        return values.map(named).astype(pd.CategoricalDtype(list(named.values())))

    def _stata(self, path: Path, file: File) -> tuple[pd.DataFrame, ValueLabels]:
        with open_bytes(path) as stream, pd.read_stata(stream, iterator=True) as stata:
            frame = stata.read(convert_categoricals=False)
            # pandas has no public way to ask which set of labels belongs to a column.
            sets, names = stata.value_labels(), stata._lbllist
        return frame, {c: sets[n] for c, n in zip(frame.columns, names, strict=True) if n in sets}

    def _spss(self, path: Path, file: File) -> tuple[pd.DataFrame, ValueLabels]:
        try:
            import pyreadstat
        except ImportError:
            raise InputError(
                f"Reading {self.name} needs the SPSS extra: pip install 'bayessae[spss]'."
            ) from None
        frame, about = pyreadstat.read_sav(str(path), encoding=file.encoding)
        return frame, dict(about.variable_value_labels)

    def _sas(self, path: Path, file: File) -> tuple[pd.DataFrame, ValueLabels]:
        with open_bytes(path) as stream:
            transport = stream.read(13) == b"HEADER RECORD"
            stream.seek(0)
            kind = "xport" if transport else "sas7bdat"
            with pd.read_sas(stream, format=kind, iterator=True) as sas:
                frame = sas.read()
                declared = getattr(sas, "inferred_encoding", "unknown")
        for column in frame.columns:
            if frame[column].dtype == object:
                frame[column] = self._decode(frame[column], file.encoding or declared)
            elif transport and frame[column].dtype.kind == "f":
                # pandas reads the format's zero as 16^-65.
                frame[column] = frame[column].mask(frame[column].abs() == 16.0**-65, 0.0)
        return frame, {}

    def _decode(self, values: pd.Series, encoding: str) -> pd.Series:
        try:
            return values.str.decode("utf-8" if encoding.startswith("unknown") else encoding)
        except UnicodeDecodeError:
            raise InputError(
                f"Cannot decode the text in column {values.name!r} of {self.name}. Name its "
                f"encoding, as in {option('encoding', 'cp1252', self.role)}."
            ) from None

    def _r(self, path: Path, file: File) -> tuple[pd.DataFrame, ValueLabels]:
        import rdata

        with open_bytes(path) as stream:
            content = stream.read()
        workspace = content.startswith(b"RD")
        parsed = rdata.parser.parse_data(content, extension=".rda" if workspace else ".rds")
        classes = {
            **rdata.conversion.DEFAULT_CLASS_MAP,
            "data.frame": self._r_frame,
            "Date": _r_dates,
            "integer64": _r_int64,
        }
        found = rdata.conversion.convert(parsed, classes, default_encoding=file.encoding or "utf-8")
        objects = found if workspace else {"": found}
        frames = {str(k): v for k, v in objects.items() if isinstance(v, pd.DataFrame)}
        if not frames:
            raise InputError(f"There is no data frame in {self.name}.")
        if workspace and file.sheet is not None:
            if file.sheet not in frames:
                raise InputError(
                    f"There is no data frame {file.sheet!r} in {self.name}."
                    f"{suggestion(file.sheet, frames)} It holds {listing(map(repr, frames))}."
                )
            return frames[str(file.sheet)], {}
        if len(frames) > 1:
            raise InputError(
                f"There are several data frames in {self.name}: {listing(map(repr, frames))}. "
                f"Choose one, as in {option('sheet', next(iter(frames)), self.role)}."
            )
        return next(iter(frames.values())), {}

    def _r_frame(self, columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
        from rdata.conversion import dataframe_constructor

        flat = {}
        for name, values in columns.items():
            # scale() leaves a matrix of one column.
            if getattr(values, "shape", ())[1:] == (1,):
                values = np.asanyarray(values)[:, 0]
            if getattr(values, "ndim", 1) == 1:
                flat[name] = values
            else:
                self.note(f"Column {str(name)!r} of {self.name} is a table, and was left out.")
        return dataframe_constructor(flat, attributes)


def _r_dates(days: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(np.ma.filled(days.astype(float), np.nan), unit="D")


def _r_int64(doubles: Any, attributes: Mapping[str, Any]) -> Any:
    """R keeps long integers in the bits of doubles, with the smallest standing for NA."""
    numbers = np.array(doubles, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)
