"""Calibrations and results as netCDF files."""

import io
import os
from collections.abc import Mapping
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ehmc_stan.calibration.calibration import Calibration
from ehmc_stan.errors import EhmcError
from ehmc_stan.files import FilePath, atomic_path
from ehmc_stan.results import stored, validation
from ehmc_stan.results.compat import groups_of

GROUP = "calibration"
# A file is made in memory up to this size, past which a second copy of the draws would be felt.
IN_MEMORY_BYTES = 2**28
# Room for netCDF's own records, at a few kB a variable.
SPARE_BYTES = 2**24


def calibration_dataset(calibration: Calibration) -> xr.Dataset:
    """Give a result's `calibration` group, which is also the content of a calibration's file."""
    arrays, attributes = stored.take_apart(calibration)
    # netCDF takes a dimension of size 0 for an unlimited one, so empty arrays are left out.
    variables = {
        name: xr.Variable(stored.COLUMNS[name].dims, array, fastpath=True)
        for name, array in arrays.items()
        if array.size
    }
    return xr.Dataset(variables, attrs=attributes)


def save_calibration(calibration: Calibration, path: FilePath) -> None:
    """Write a calibration. A file already at `path` stays whole if this fails."""
    _write(xr.DataTree(calibration_dataset(calibration)), path)


def save_result(idata: Any, path: FilePath) -> None:
    """Write a result for `arviz.from_netcdf`. An older file stays whole if this fails."""
    root = xr.Dataset(attrs=getattr(idata, "attrs", None))
    _write(xr.DataTree.from_dict({"/": root, **groups_of(idata)}), path)


def _write(tree: xr.DataTree, path: FilePath) -> None:
    """Write a tree, but never let HDF5 meet a full disk: it may then kill the process."""
    with atomic_path(path) as draft:
        if tree.nbytes <= IN_MEMORY_BYTES:
            # xarray's own buffer comes as a view, which can crash Python 3.12's garbage collector.
            buffer = io.BytesIO()
            tree.to_netcdf(buffer, engine="h5netcdf")
            draft.write_bytes(buffer.getvalue())
        else:
            _try_room(draft, tree.nbytes + SPARE_BYTES)
            tree.to_netcdf(draft, engine="h5netcdf")


def _try_room(path: Path, size: int) -> None:
    """Fill a file with zeros, which finds a quota as well as a full disk."""
    with path.open("wb") as file:
        file.writelines(repeat(bytes(SPARE_BYTES), -(-size // SPARE_BYTES)))


def load_calibration(source: Any) -> Calibration:
    """Read a calibration from its file or a result's, or take it from a result or its group."""
    if isinstance(source, Calibration):
        source = calibration_dataset(source)
    if isinstance(source, str | os.PathLike):
        name, dataset = os.fspath(source), _read(source)
    elif isinstance(source, Mapping):
        name, dataset = "The result", _group(source)
    else:
        raise EhmcError(
            "A calibration comes from its file, a saved result or the result of "
            f"ehmc_stan.sample, not from a {type(source).__name__}."
        )
    _check_version(dataset.attrs, name)
    try:
        attributes = validation.checked_attributes(dataset.attrs)
        arrays = validation.checked_arrays(dataset, attributes["checksum"])
        return stored.put_together(arrays, attributes)
    except (ValueError, TypeError) as error:
        raise EhmcError(f"{name} holds a damaged calibration: {error}. Calibrate again.") from None


def _group(source: Mapping[Any, Any]) -> xr.Dataset:
    """Give the part that would hold a calibration, or an empty dataset."""
    group = source.get(GROUP, source)
    group = group.to_dataset() if isinstance(group, xr.DataTree) else group
    return group if isinstance(group, xr.Dataset) else xr.Dataset()


def _read(path: FilePath) -> xr.Dataset:
    """Read the calibration alone, however many draws stand beside it, and close the file."""
    try:
        with (
            Path(path).expanduser().open("rb") as file,
            xr.open_datatree(file, engine="h5netcdf", phony_dims="access") as tree,
        ):
            group = _group(tree)
            return group.load() if "format" in group.attrs else xr.Dataset()
    # HDF5 answers damage with errors of nearly every type.
    except Exception as error:
        cause = getattr(error, "strerror", None) or "it is cut off, damaged or not netCDF"
        raise EhmcError(f"Cannot read {os.fspath(path)}: {cause}.") from error


def _check_version(attributes: Mapping[str, Any], name: str) -> None:
    if str(attributes.get("format")) != stored.FORMAT:
        raise EhmcError(f"{name} holds no calibration of ehmc_stan.")
    version = attributes.get("format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise EhmcError(f"{name} holds a damaged calibration: it has no valid format version.")
    if version > stored.FORMAT_VERSION:
        raise EhmcError(
            f"{name} holds a calibration of format version {version}, which is newer than this "
            f"ehmc_stan reads ({stored.FORMAT_VERSION}). Upgrade ehmc_stan, or calibrate again."
        )
