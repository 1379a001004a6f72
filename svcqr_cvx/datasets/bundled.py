"""The real data that ships with the package."""

from importlib.resources import files

import numpy as np
import pandas as pd

from svcqr_cvx.io.shapes import import_geopandas

LUCAS_FORMULA = (
    "log(price) ~ C(stories) + C(wall) + C(garage) + C(syear) + baths + halfbaths"
    " + vary(age) + vary(log(TLA)) + vary(log(lotsize)) + vary(rooms) + vary(beds) + vary(garagesqft)"
)
"""The model of Hou, Meng and Tian for :func:`load_lucas`."""


def load_lucas() -> pd.DataFrame:
    """25,357 house sales in Lucas County, Ohio, from 1993 to 1998.

    ``x`` and ``y`` are in metres, ``price`` in dollars, ``age`` in centuries, and ``TLA`` (living area),
    ``lotsize`` and ``garagesqft`` in square feet. This is ``house`` of R's spData, by LeSage and Pace (CC0).

    Returns
    -------
    DataFrame
        A row for each sale. Its other columns are ``rooms``, ``beds``, ``baths``, ``halfbaths``, the kinds of
        ``stories``, ``wall`` and ``garage``, and the year of sale ``syear``.

    Examples
    --------
    >>> load_lucas().shape
    (25357, 15)
    """
    return _read("lucas")


def lucas_split(seed: int = 0, rows: int | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Training and test sales of the demo and the studies: a random fifth of ``rows`` is held out.

    A sale goes back to training if training would otherwise lack its kind of house.
    """
    sales = load_lucas()
    sales = sales.iloc[np.random.default_rng(seed).permutation(len(sales))[:rows]]
    held = np.arange(len(sales)) < len(sales) // 5
    for column in ("stories", "wall", "garage"):
        held &= sales[column].isin(sales.loc[~held, column]).to_numpy()
    return sales[~held].sort_index(), sales[held].sort_index()


def load_boston() -> pd.DataFrame:
    """506 Boston census tracts of 1970, with ``LON``, ``LAT`` and the corrected median value ``CMEDV``.

    This is ``boston.c`` of R's spData, by Harrison and Rubinfeld and by Gilley and Pace (CC0), without its
    race-derived column.

    Returns
    -------
    DataFrame
        A row for each tract, under spData's column names. Among them are the ``TOWN``, the mean number of rooms ``RM``,
        the crime rate ``CRIM`` and the nitric oxides ``NOX``.
    """
    return _read("boston")


def load_sids(shapes: bool = False) -> pd.DataFrame:
    """Sudden infant ``deaths`` and ``births`` in the 100 counties of North Carolina, in two periods.

    ``year`` is 1974 for the period from 1974 to 1978, and 1979 for that from 1979 to 1984. ``lon`` and ``lat`` are
    those of the county, and ``nonwhite_births`` is the part of the births that the records class so. This is
    ``nc.sids`` of R's spData (CC0), from Cressie and Read and from Cressie and Chan.

    Parameters
    ----------
    shapes : bool
        Give each row its county's polygon and ``name``, which needs the extra ``geo``.

    Returns
    -------
    DataFrame or GeoDataFrame
        A row for each county and period.

    Examples
    --------
    >>> load_sids().groupby("year")["deaths"].sum().tolist()
    [667, 836]
    """
    rows = _read("sids")
    if not shapes:
        return rows
    outlines = rows["county"].map(_read("sids_shapes").set_index("county")["outline"])
    geopandas = import_geopandas("load_sids(shapes=True)")
    geometry = geopandas.GeoSeries.from_wkt(outlines, crs="EPSG:4267")
    return geopandas.GeoDataFrame(rows.assign(name=rows["county"]), geometry=geometry)


def _read(name: str) -> pd.DataFrame:
    with (files("svcqr_cvx.datasets") / "data" / f"{name}.csv.gz").open("rb") as stream:
        return pd.read_csv(stream, compression="gzip")
