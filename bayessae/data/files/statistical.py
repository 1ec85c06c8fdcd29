"""The files of Stata, SPSS, SAS and R, each read whole into a DataFrame."""

from __future__ import annotations

import shutil
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.files.digits import DOUBLE
from bayessae.data.files.encoding import open_bytes, packing
from bayessae.data.files.options import File, option
from bayessae.data.files.reader import NUMERIC, FrameReader
from bayessae.errors import InputError, listing, suggestion


class StatisticalReader(FrameReader):
    """Columns come as their codes, and `value_labels` has the names of those."""

    def __init__(self, kind: str, path: Path, name: str, file: File, role: str) -> None:
        super().__init__(pd.DataFrame(), name, file, role)
        self._labels: Mapping[str, Mapping[Any, str]] = {}
        self._sas_bytes: Mapping[str, int] = {}
        with warnings.catch_warnings():
            # The libraries warn about every class and attribute that they leave unconverted.
            warnings.simplefilter("ignore")
            frame = self._r(path, file) if kind == "R" else self._unpacked(kind, path, file)
        self._frame = frame.reset_index(drop=True)
        self.columns = list(map(str, frame.columns))

    def value_labels(self, column: str) -> Mapping[Any, str]:
        return {
            int(code) if isinstance(code, float) and code.is_integer() else code: name.strip()
            for code, name in self._labels.get(column, {}).items()
            # Stata's labels of its own missing values have letters for codes.
            if name.strip() and code == code and isinstance(code, str) == self.is_text(column)
        }

    def exact_below(self, column: str) -> float:
        """SAS can store a number in fewer than eight bytes."""
        dropped = 8 - min(self._sas_bytes.get(column, 8), 8)
        return min(super().exact_below(column), DOUBLE / 256**dropped)

    def _unpacked(self, kind: str, path: Path, file: File) -> pd.DataFrame:
        if packing(path) is None:
            return self._with_readstat(kind, path, file)
        with tempfile.TemporaryDirectory() as folder:
            with open_bytes(path) as source, (plain := Path(folder, "data")).open("wb") as copy:
                shutil.copyfileobj(source, copy)
            return self._with_readstat(kind, plain, file)

    def _with_readstat(self, kind: str, path: Path, file: File) -> pd.DataFrame:
        import pyreadstat

        with path.open("rb") as stream:
            transport = stream.read(13) == b"HEADER RECORD"
        sas = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
        read: Any = {"Stata": pyreadstat.read_dta, "SPSS": pyreadstat.read_sav, "SAS": sas}[kind]
        try:
            frame, about = read(str(path), encoding=file.encoding)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if not isinstance(error, UnicodeDecodeError) and "encoding" not in str(error):
                raise
            raise InputError(
                f"Cannot decode the text in {self.name}. Name its encoding, as in "
                f"{option('encoding', 'cp1252', self.role)}."
            ) from None
        self._labels = about.variable_value_labels
        self._sas_bytes = about.variable_storage_width if kind == "SAS" else {}
        for column, stored in about.readstat_variable_types.items():
            if stored != "string" and pd.api.types.infer_dtype(frame[column]) in NUMERIC:
                frame[column] = pd.to_numeric(frame[column])
                if stored == "float":
                    frame[column] = frame[column].astype(np.float32)
        return frame

    def _r(self, path: Path, file: File) -> pd.DataFrame:
        import rdata

        with open_bytes(path) as stream:
            content = stream.read()
        workspace = content.startswith(b"RD")
        parsed = rdata.parser.parse_data(content, extension=".rda" if workspace else ".rds")
        classes = {
            **rdata.conversion.DEFAULT_CLASS_MAP,
            "data.frame": self._r_frame,
            "Date": _r_dates,
            "POSIXct": _r_times,
            "integer64": _r_int64,
            "haven_labelled": _r_labelled,
            "labelled": _r_labelled,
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
            return self._chosen(frames[str(file.sheet)])
        if len(frames) > 1:
            raise InputError(
                f"There are several data frames in {self.name}: {listing(map(repr, frames))}. "
                f"Choose one, as in {option('sheet', next(iter(frames)), self.role)}."
            )
        return self._chosen(next(iter(frames.values())))

    def _chosen(self, frame: pd.DataFrame) -> pd.DataFrame:
        self._labels = frame.attrs.pop("labels", {})
        return frame

    def _r_frame(self, columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
        from rdata.conversion import dataframe_constructor

        flat, labels = {}, {}
        for name, values in columns.items():
            if isinstance(values, _Labelled):
                values, labels[str(name)] = values
            # scale() leaves a matrix of one column.
            if getattr(values, "shape", ())[1:] == (1,):
                values = np.asanyarray(values)[:, 0]
            if getattr(values, "ndim", 1) == 1:
                flat[name] = values
            else:
                self.note(f"Column {str(name)!r} of {self.name} is a table, and was left out.")
        frame = dataframe_constructor(flat, attributes)
        frame.attrs["labels"] = labels
        return frame


class _Labelled(NamedTuple):
    codes: Any
    names: dict[Any, str]


def _r_labelled(codes: Any, attributes: Mapping[str, Any]) -> _Labelled:
    """haven keeps the codes that SPSS declared missing, and lists them in attributes."""
    named: Any = attributes.get("labels")
    names = {}
    if hasattr(named, "coords"):
        names = dict(zip(named.values.tolist(), named[named.dims[0]].values.tolist(), strict=True))
    values = pd.Series(codes)
    absent = values.isin(list(attributes.get("na_values", ())))
    if "na_range" in attributes:
        absent |= values.between(*attributes["na_range"])
    return _Labelled(values.mask(absent).to_numpy(), names)


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    times = pd.to_datetime(np.ma.filled(seconds.astype(float), np.nan), unit="s", utc=True)
    return times.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").tz_localize(None)


def _r_dates(days: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(np.ma.filled(days.astype(float), np.nan), unit="D")


def _r_int64(doubles: Any, attributes: Mapping[str, Any]) -> Any:
    """R keeps long integers in the bits of doubles, with the smallest standing for NA."""
    numbers = np.array(doubles, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)
