"""NetCDF files, through xarray. A variable's dimensions and coordinates become its labels."""

import importlib.util

from ...support.extras import require
from ...tensors.arrays import labels_of_xarray
from . import netcdf_reader
from .arrays import Found, choose_variable
from .isolation import run_reader


def read_netcdf(path: str, variable: str | None) -> Found:
    require("xarray", "reading NetCDF")
    if not importlib.util.find_spec("netCDF4"):  # which reads every version
        with open(path, "rb") as file:
            engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
        require(engine, "reading this NetCDF file")
    arrays = run_reader(netcdf_reader, "xarray", path, *filter(None, [variable]))
    loaded = [name for name, array in arrays.items() if array is not None]
    variable = choose_variable(arrays, variable, loaded)
    return Found(arrays[variable].values, variable, labels_of_xarray(arrays[variable]))
