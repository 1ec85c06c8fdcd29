"""A posterior as a netCDF file: ArviZ's groups, and one more from which the model is rebuilt.

The group `bayessae` has the attribute `format_version`, the draws of θ as the model uses them, and
a UTF-8 JSON document as bytes. Nothing in the file is executed.

Version 2 added the keys "transformation", "simulator", "origin" and "value_labels" to the
document, the sampling design to its "arguments", and the rows that lack a covariate to its "data".
A version 1 document is read as that of a model with none of them.

Version 3 added "weights", which a call gave; "law", the name of a user's law; and to "data" the
rows without a response, and any further columns. Its "origin" has "kind", "is_share" and "adds_up"
in place of "family". Its "context" describes each block, whose values are a variable of the group.
"new_effects" says whether a user's function drew those. "given_priors" has the fields of `Priors`,
and the group has the draws of their scaled variables. Under logit(y) it also has those of a
context's coefficients. Among the "arguments", replicate weights are their fields.
"ranks" has each warning's rank, topic and size, and "always_corrected" marks a chosen model.
"""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from importlib.metadata import version
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae import priors
from bayessae.data.context import Labels, Measures
from bayessae.data.files.tables import saved_table
from bayessae.data.origin import Origin
from bayessae.data.replicates import ReplicateWeights
from bayessae.errors import EstimationWarning, InputError, Rank, Warned, muted, ranked, warn
from bayessae.laws.simulated import Simulated
from bayessae.models.base import Model
from bayessae.models.structure import CONTEXT
from bayessae.models.variants import with_measures, with_transformation
from bayessae.posterior.draws import Draws
from bayessae.posterior.own_code import OwnCode
from bayessae.posterior.traces import OWN_MODEL, read_trace
from bayessae.priors import Prior, Priors
from bayessae.runtime.storage import Location, write_bytes

FORMAT_VERSION = 3
_SCALED, _CONTEXT = "_scaled", "context_coefficients"


class Contents(NamedTuple):
    """What a file holds. On reading, `trace` is given only for a user's own model."""

    model: Model
    engine: str
    priors: Mapping[str, str]
    seed: int
    notes: tuple[str, ...]
    draws: Draws
    trace: Any


def write(posterior: Contents, path: Location, columns: Sequence[str]) -> None:
    import h5netcdf
    import xarray as xr

    model, draws = posterior.model, posterior.draws
    survey, law, records = model.survey, draws.law, _records(model, columns)
    measures = () if survey.context is None else survey.context.measures
    warned = [note for note in posterior.notes if isinstance(note, Warned)]
    document = {
        "model": type(model).__name__,
        "arguments": dict(model.arguments),
        "data": {name: _encode(column) for name, column in records.items()},
        "value_labels": {name: list(survey.table.value_labels(name).items()) for name in records},
        "weights": survey.weights_column,
        "always_corrected": model.is_always_corrected,
        "engine": posterior.engine,
        "priors": dict(posterior.priors),
        "seed": posterior.seed,
        "notes": list(posterior.notes),
        "warnings": warned,
        "ranks": [(one.rank, one.topic, one.size) for one in warned],
        "loglik": _loglik(model, draws),
        "transformation": dict(model.transformation),
        "origin": survey.origin and vars(survey.origin),
        "simulator": {"columns": law.columns} if isinstance(law, Simulated) else None,
        "law": None if law is None or isinstance(law, Simulated) else type(law).__name__,
        "new_effects": draws.new_effects is not None or None,
        "given_priors": draws.priors and _encode_prior(vars(draws.priors)),
        "context": [_described(one) for one in measures],
    }
    content = np.frombuffer(json.dumps(document, default=_plain).encode(), dtype=np.uint8)
    own = xr.Dataset(
        {"document": ("byte", content), "theta": (("sample", "parameter"), draws.theta)},
        attrs={"format_version": FORMAT_VERSION, "written_by": f"bayessae {version('bayessae')}"},
    )
    for one in measures:
        own[one.name] = (f"{one.name}_place", f"{one.name}_column"), one.values
    for name, values in draws.scaled.items():
        own[f"{name}{_SCALED}"] = ("sample", f"{name}_element")[: values.ndim], values
    if draws.context is not None:
        own[_CONTEXT] = ("sample", "context_term"), draws.context
    groups = {name: node.to_dataset() for name, node in posterior.trace.children.items()}
    # On a full disk, HDF5 crashes the interpreter.
    with h5netcdf.File(buffer := BytesIO(), "w") as file:
        for name, group in {**groups, "bayessae": own}.items():
            group.compute().dump_to_store(xr.backends.H5NetCDFStore(file, group=name, mode="w"))
    write_bytes(path, buffer.getvalue())


def _described(measures: Measures) -> dict[str, Any]:
    places = (one and _encode(pd.Series(one, dtype=object)) for one in measures.places)
    return {
        "name": measures.name,
        "columns": measures.columns,
        "places": list(places),
        "is_scaled": measures.is_scaled,
    }


def _measures(saved: dict[str, Any], group: Any) -> Measures:
    places = Labels(*(one and _decode(one).tolist() for one in saved["places"]))
    values = group[saved["name"]].to_numpy()
    return Measures(saved["name"], tuple(saved["columns"]), places, values, saved["is_scaled"])


def _records(model: Model, columns: Sequence[str]) -> pd.DataFrame:
    """The survey's rows, with the further columns. A loaded posterior keeps all that it has."""
    survey, records, table = model.survey, model.survey.records, model.survey.table
    wanted = [
        *columns,
        *filter(None, [survey.weights_column]),
        *(table.columns if table.is_saved else ()),
    ]
    further = {}
    for name in dict.fromkeys(name for name in wanted if name not in records):
        # Lines and weights are amounts. Regions are labels, whose leading zeros must stay.
        values = table.read([name])[name]
        if not (survey.needs_population and pd.api.types.is_numeric_dtype(values)):
            values = table.read([name], labels=[name])[name]
        further[name] = values.loc[records.index]
    return records.assign(**further)


def read(path: Location, code: OwnCode) -> Contents:
    import xarray as xr

    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            found = int(tree["bayessae"].attrs["format_version"])
            if found > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {found}, and this bayessae reads up to "
                    f"{FORMAT_VERSION}. Upgrade bayessae."
                )
            return _restore(tree, path, code)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is not a posterior saved by bayessae.") from error


def _restore(tree: Any, path: Location, code: OwnCode) -> Contents:
    document = json.loads(tree["bayessae"]["document"].to_numpy().tobytes())
    frame = pd.DataFrame({name: _decode(column) for name, column in document["data"].items()})
    labels = {name: dict(pairs) for name, pairs in document.get("value_labels", {}).items()}
    data, arguments = saved_table(frame, labels), document["arguments"]
    if "replicate_weights" in arguments:
        arguments["replicate_weights"] = ReplicateWeights(**arguments["replicate_weights"])
    with warnings.catch_warnings():
        # They were given at the fit, and are among the saved notes.
        warnings.simplefilter("ignore", EstimationWarning)
        model = Model.kinds[document["model"]](data=data, **arguments)
        model = model.with_design(document.get("weights"))
    context = [_measures(one, tree["bayessae"]) for one in document.get("context", ())]
    model = with_measures(model, context)
    model, trace = with_transformation(model, document.get("transformation", {})), None
    model = model.with_survey(replace(model.survey, origin=_origin(document.get("origin"))))
    vars(model).update(is_always_corrected=document.get("always_corrected", False))
    code = _as_saved(document, path, code)
    draws: Draws | None
    if document["engine"] == OWN_MODEL:
        draws, trace = read_trace(model, tree.load(), code)[:2]
    else:
        draws = _own_draws(tree, model, document.get("given_priors"))
    if draws is None or not np.isclose(_loglik(model, draws), document["loglik"], 1e-8, 1e-6):
        raise InputError(f"The data and the draws in {path} do not belong together: it is damaged.")
    engine, in_words, seed = (document[key] for key in ("engine", "priors", "seed"))
    return Contents(model, engine, in_words, seed, _notes(document, model), draws, trace)


def _notes(document: Mapping[str, Any], model: Model) -> tuple[str, ...]:
    """The warnings keep their ranks, so that a loaded posterior gets the same verdict.

    A fault of its survey that an earlier release did not look for joins them.
    """
    texts = document["warnings"]
    ranks = document.get("ranks", [(Rank.DOUBTFUL, "", 0)] * len(texts))
    with muted():
        warned = {
            text: warn(text, Rank(rank), topic, size)
            for text, (rank, topic, size) in zip(texts, ranks, strict=True)
        }
    notes = tuple(warned.get(note, note) for note in document["notes"])
    if any(note.rank == Rank.FAULT for note in ranked(notes)):
        return notes
    return (*notes, *(note for note in ranked(model.notes) if note.rank == Rank.FAULT))


def _origin(saved: dict[str, Any] | None) -> Origin | None:
    if saved is not None and "family" in saved:
        kind = saved.pop("family")
        saved |= {
            "kind": kind,
            "is_share": kind == "poverty",
            "adds_up": kind in ("mean", "poverty"),
        }
    return None if saved is None else Origin(**saved)


def _as_saved(document: Mapping[str, Any], path: Location, code: OwnCode) -> OwnCode:
    """The code that was given to `load`, if the posterior was made with such."""
    law = code.law
    if code.moments is not None and code.simulate is None:
        raise InputError(
            "moments= describes what simulate= draws, so it cannot be given without it."
        )
    for name, key in (("simulate", "simulator"), ("law", "law"), ("new_effects", "new_effects")):
        given = getattr(code, name)
        if document.get(key) is not None and given is None:
            raise InputError(
                f"{path} was made with {name}=, and a file holds no code. Give the same one again: "
                f"bayessae.load(path, {name}=...)."
            )
        if document.get(key) is None and given is not None:
            raise InputError(f"{path} was made without {name}=, so it cannot be given one.")
    if law is not None and getattr(law, "__name__", None) != document["law"]:
        raise InputError(f"{path} was made with the law {document['law']}, and not {law!r}.")
    return code._replace(columns=tuple((document.get("simulator") or {}).get("columns", ())))


def _own_draws(tree: Any, model: Model, given_priors: dict[str, Any] | None) -> Draws | None:
    """The draws of this library's engines, unless their coefficients are not the model's."""
    beta = tree["posterior"]["beta"]
    if tuple(beta["coefficient"].to_numpy()) != model.survey.design.names:
        return None
    sampler = tree["sample_stats"].data_vars if "sample_stats" in tree.children else {}
    return Draws(
        tree["bayessae"]["theta"].to_numpy(),
        beta.to_numpy().reshape(-1, beta.shape[-1]),
        beta.shape[0],
        {name: values.to_numpy() for name, values in sampler.items()},
        priors=Priors(**_decode_prior(given_priors)) if given_priors else None,
        scaled={
            name.removesuffix(_SCALED): values.to_numpy()
            for name, values in tree["bayessae"].data_vars.items()
            if name.endswith(_SCALED)
        },
        context=tree["bayessae"][_CONTEXT].to_numpy() if _CONTEXT in tree["bayessae"] else None,
    )


def _encode_prior(value: Any) -> Any:
    """A distribution as [its name, its fields], also within a mapping."""
    if isinstance(value, Mapping):
        return {name: _encode_prior(one) for name, one in value.items()}
    if isinstance(value, Prior):
        return [type(value).__name__, _encode_prior(vars(value))]
    return np.asarray(value).tolist()


def _decode_prior(saved: Any) -> Any:
    if isinstance(saved, dict):
        return {name: _decode_prior(one) for name, one in saved.items()}
    if isinstance(saved, list) and saved[0] in priors.__all__:
        return getattr(priors, saved[0])(**saved[1])
    return saved


def _loglik(model: Model, draws: Draws) -> float:
    """The likelihood at the first draw, which ties the draws to the data and their coding."""
    if model.logistic is not None:
        context = (draws.effects or {}).get(CONTEXT, draws.context)
        coefficients = model.logistic.coefficients(draws.beta, context)[:1]
        return float(model.logistic.loglik(coefficients, model.logistic.sds(draws.theta[:1]))[0])
    # A model with errors of its own may have no error variance.
    theta = draws.theta[:1] if draws.law is None else model.variances.starts()[:1]
    phi = model.variances.space.components(theta)
    statistics = model.likelihood.statistics(model.survey.y[None])
    return float(model.likelihood.evaluate(phi, statistics, restricted=True).loglik[0])


def _encode(column: pd.Series) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = _encode(pd.Series(column.cat.categories))
        return {"categories": categories, "codes": column.cat.codes.tolist()}
    if column.dtype.kind == "M" or pd.api.types.infer_dtype(column) in ("date", "datetime"):
        return {"dates": [None if pd.isna(one) else str(one) for one in column]}
    values = column.astype(object).where(column.notna(), None).tolist()
    return {"values": values, "numeric": pd.api.types.is_numeric_dtype(column)}


def _decode(column: dict[str, Any]) -> pd.Series:
    if "categories" in column:
        return pd.Series(pd.Categorical.from_codes(column["codes"], _decode(column["categories"])))
    if "dates" in column:
        return pd.Series(pd.to_datetime(column["dates"]))
    return pd.Series(column["values"], dtype=None if column["numeric"] else object)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, ReplicateWeights):
        return vars(value)
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else str(value)
    raise InputError(f"Cannot save the label {value!r}: labels must be text, numbers or dates.")
