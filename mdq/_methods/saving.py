"""A result as one .npz file: plain arrays, and a JSON header that says how they fit together."""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mdq._checking.report import Check
from mdq._inputs.checks import require_at_most
from mdq._inputs.drafts import write_whole
from mdq._inputs.names import Label
from mdq._inputs.packing import json_scalar, pack, unpack
from mdq._inputs.points import Layout
from mdq._methods.result import PointSet
from mdq._targets.known import Empirical, Known, components
from mdq._targets.laws import Categories, Counts, Fixed, Law, Quantiles
from mdq._targets.marginals import Marginals
from mdq._targets.qmc import reference_of
from mdq._targets.reference import Reference
from mdq.core._arguments import require_concrete

FORMAT, VERSION = "mdq.PointSet", 2  # Version 2 has groups, and laws of the kind "counts".
MOST_BYTES = 4 * 2**30  # Unpacked.
_LAWS = {"fixed": Fixed, "quantiles": Quantiles, "counts": Counts, "categories": Categories}
_FIELDS = ("points", "weights", "discrepancy", "history", "converged", "indices")


def _law_entry(law: Law, name: str, arrays: dict[str, np.ndarray]) -> dict:
    law = law.tabulated()
    parts = {key: value for key, value in vars(law).items() if key != "labels"}
    return {
        "kind": next(kind for kind, cls in _LAWS.items() if isinstance(law, cls)),
        "arrays": pack(parts, name, arrays),
        "labels": [json_scalar(label, name) for label in getattr(law, "labels", ())],
    }


def _is_private(target: Reference | Known) -> bool:
    if isinstance(target, Reference):
        return target.private
    return any(isinstance(part, Empirical) for _, part in components(target))


def save(result: PointSet, path: str | os.PathLike, draws: bool) -> None:
    """Write a result whole, or not at all."""
    require_concrete("save cannot run under jit, grad or vmap; call it outside", result)
    if np.ndim(result.weights) != 1:
        raise ValueError("save needs one set of points, not a batch; save each member by itself")
    arrays: dict[str, np.ndarray] = {}
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "labels": result.labels}
    header |= {name: pack(getattr(result, name), name, arrays) for name in _FIELDS}
    header["groups"] = [g if isinstance(g, int | float) else str(g) for g in result.group_labels]
    if result.check is not None:
        figures = vars(result.check).items()
        header["check"] = {name.lstrip("_"): np.asarray(value).item() for name, value in figures}
    if isinstance(target := result.reference, Marginals):
        header["marginals"] = {
            "names": target.names,
            "laws": [_law_entry(law, f"laws.{j}", arrays) for j, law in enumerate(target.laws)],
            "correlation": pack(target.correlation, "correlation", arrays),
        }
    elif target is not None and (draws or not _is_private(target)):
        reference = reference_of(target)
        parts = [(key, getattr(reference, key)) for key in ("draws", "weights", "ess")]
        header["reference"] = {key: pack(part, f"reference.{key}", arrays) for key, part in parts}
    content = io.BytesIO()
    np.savez(content, header=np.array(json.dumps(header)), **arrays)  # pyright: ignore
    write_whole(os.fspath(path), content.getvalue())


def _marginals(entry: dict, arrays: Mapping[str, np.ndarray]) -> Marginals:
    laws = []
    for law in entry["laws"]:
        labels = {"labels": tuple(law["labels"])} if law["labels"] else {}
        laws.append(_LAWS[law["kind"]](**unpack(law["arrays"], arrays), **labels))
    named = dict(zip(entry["names"], laws, strict=True)) if entry["names"] else laws[0]
    return Marginals(named, correlation=unpack(entry["correlation"], arrays))


def _result(header: dict, arrays: Mapping[str, np.ndarray]) -> PointSet:
    fields = {name: unpack(header[name], arrays) for name in _FIELDS}
    labels = tuple(
        Label._make(tuple(part) if isinstance(part, list) else part for part in label)
        for label in header["labels"]
    )
    check = reference = None
    if figures := header.get("check"):
        names = [field.name for field in dataclasses.fields(Check)]
        check = Check(**{k: figures[k.lstrip("_")] for k in names if k.lstrip("_") in figures})
    if "marginals" in header:
        reference = _marginals(header["marginals"], arrays)
        if reference.names:  # Version 1 sorted the points' names.
            fields["points"] = {name: fields["points"][name] for name in reference.names}
    elif "reference" in header:
        # What a file held stays in it when it is saved again.
        parts = {key: unpack(entry, arrays) for key, entry in header["reference"].items()}
        reference = Reference(**parts, private=False)
        if Layout(reference.draws, 1).size != Layout(fields["points"], 1).size:
            raise ValueError("its draws are not in the form of its points")
    if {leaf.shape[:1] for leaf in jax.tree.leaves(fields["points"])} != {fields["weights"].shape}:
        raise ValueError("its points and weights differ in number")
    fields |= {"labels": labels, "group_labels": tuple(header.get("groups", ()))}
    return PointSet(**fields, kernel=None, check=check, reference=reference)


def load(path: str | os.PathLike) -> PointSet:
    """Open a result that `PointSet.save` wrote. No model is needed, and no code is run.

    Its arrays are NumPy's, and its `kernel` is None. It serves `evaluate`, `summarise` and `keep=`;
    `quantise(result, n, keep=result)` adds to it without the model. If its points stand for rows of
    your own that were not saved, pass those as the target of either.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mdq.quantise(mdq.Normal(0, 1), 10).save(f"{folder}/design.npz")
        ...     mdq.load(f"{folder}/design.npz").points.shape
        (10, 1)
    """
    with open(os.fspath(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
            require_at_most("load", "its size in bytes", size, MOST_BYTES, "save fewer points")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].item()) if "header" in arrays else {}
                if header.get("format") != FORMAT:
                    raise ValueError("it has no header; for a file of draws, use mdq.read_draws")
                if header["version"] <= VERSION:
                    return _result(header, arrays)
        except _DAMAGE as error:
            raise ValueError(
                f"{os.fspath(path)} is damaged, or was not written by PointSet.save: {error}"
            ) from error
    raise ValueError(
        f"{os.fspath(path)} is in version {header['version']} of the format, but this mdq reads "
        f"up to version {VERSION}; upgrade mdq"
    )


_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError),
    *(ValueError, TypeError, LookupError, AttributeError),
)
