"""One small array with labels, in the forms in which people hold it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr
from planted import expand, random_tucker

COORDS = {
    "site": [f"Zoë ${n}$" for n in range(8, 0, -1)],
    "day": pd.date_range("2024-02-27", periods=7),
    "depth": np.linspace(0.1, 0.6, 6),
}
MODES = list(COORDS)
TRUTH = expand(random_tucker((8, 7, 6), (2, 2, 2)))
SEEN = np.random.default_rng(1).random(TRUTH.shape) < 0.7
FULL = xr.DataArray(TRUTH, COORDS, name="level", attrs={"units": "m"})
HOLED = FULL.where(SEEN)
TABLE, HOLED_TABLE = (
    array.to_dataframe().reset_index().sample(frac=1, random_state=0) for array in (FULL, HOLED)
)
QUICK = {"rank": 2, "ridge": 0, "rng": 0}  # nothing is left to choose

LIBRARIES = {
    "pandas": lambda table: table,
    "nullable": lambda table: table.convert_dtypes(),
    "pandas on arrow": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "batch": lambda table: pa.RecordBatch.from_pandas(table, preserve_index=False),
    "chunks": lambda table: pa.concat_tables(
        pa.Table.from_pandas(part, preserve_index=False) for part in (table[:9], table[9:])
    ),
}
