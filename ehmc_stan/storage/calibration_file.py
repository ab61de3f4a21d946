"""Calibrations as netCDF files, and as a group of a result."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.files import FilePath
from ehmc_stan.core.netcdf import write_tree
from ehmc_stan.storage import file_checks, file_format
from ehmc_stan.storage.contents import Contents

GROUP = "calibration"


def calibration_dataset(calibration: Contents) -> xr.Dataset:
    """Give a result's `calibration` group, which is also the content of a calibration's file."""
    arrays, attributes = file_format.serialize(calibration)
    columns = file_format.columns(attributes["components"])
    # netCDF takes a dimension of size 0 for an unlimited one, so empty arrays are left out.
    variables = {
        name: xr.Variable(columns[name].dims, array, fastpath=True)
        for name, array in arrays.items()
        if array.size
    }
    return xr.Dataset(variables, attrs=attributes)


def write(calibration: Contents, path: FilePath) -> None:
    """Write a calibration. A file already at `path` stays whole if this fails."""
    write_tree(xr.DataTree(calibration_dataset(calibration)), path)


def read(source: Any) -> Contents:
    """Read a calibration from its file or a result's, or take it from a result or its group."""
    if isinstance(source, Contents):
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
        attributes = file_checks.checked_attributes(dataset.attrs)
        arrays = file_checks.checked_arrays(dataset, attributes)
        return file_format.deserialize(arrays, attributes)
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
    if str(attributes.get("format")) != file_format.FORMAT:
        raise EhmcError(f"{name} holds no calibration of ehmc_stan.")
    version = attributes.get("format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise EhmcError(f"{name} holds a damaged calibration: it has no valid format version.")
    if version > file_format.FORMAT_VERSION:
        raise EhmcError(
            f"{name} holds a calibration of format version {version}, which is newer than this "
            f"ehmc_stan reads ({file_format.FORMAT_VERSION}). "
            "Upgrade ehmc_stan, or calibrate again."
        )
