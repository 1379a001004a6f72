"""Which files have shapes, and which layer of one is meant.

GDAL reads signs such as "!" in a path as instructions, and may write beside what it opens. So it is only ever given a
copy, under a plain name.
"""

import importlib.util
import io
import re
import shutil
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from svcqr_cvx.checks import listing, machine_memory, suggestion

GEOPACKAGE, SHAPEFILE, GEOJSON, GEOPARQUET = "GeoPackage", "shapefile", "GeoJSON", "GeoParquet"
GEODATABASE, SQLITE, ARCHIVE = "file geodatabase", "SQLite database", "archive of shapes"
BY_GDAL = {
    GEOPACKAGE: (".gpkg", rb"SQLite format 3\0(.{52}GP|.*gpkg_)"),
    SQLITE: (".sqlite", rb"SQLite format 3\0"),
    SHAPEFILE: (".shp", rb"\0\0\x27\x0a"),
    "FlatGeobuf": (".fgb", rb"fgb.fgb"),
    "MapInfo table": (".tab", rb"(?i)\s*!table"),
    "MapInfo file": (".mif", rb"(?i)\s*version \d+\s+charset"),
    "KML file": (".kml", rb"(\xef\xbb\xbf)?\s*(<\?[^>]*>\s*|<!--[^>]*>\s*)*<kml\b"),
    "GML file": (".gml", rb"(\xef\xbb\xbf)?\s*(<\?[^>]*>\s*|<!--[^>]*>\s*)*<[\w:]+\s[^>]*opengis\.net/gml"),
}
"""The suffix of each kind that GDAL reads, and how its files start."""
BESIDE = {
    ".gpkg": (".gpkg-wal",),
    ".sqlite": (".sqlite-wal",),
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".tab": (".dat", ".map", ".id", ".ind"),
    ".mif": (".mid",),
    ".gml": (".xsd",),
}
"""The files that go with one of these."""
HEAD = 4000


class Layer(NamedTuple):
    """In the copy at ``path``. It has a ``name`` if that kind of file can hold several."""

    kind: str
    path: Path
    name: str | None = None


def kind_of(path: Path, raw: bytes) -> str | None:
    """By the file's content. None if it has no shapes."""
    if path.is_dir():
        if not any(part.suffix == ".gdbtable" for part in path.iterdir()):
            raise IsADirectoryError(f"{path} is a folder, and no file geodatabase. Name a file in it.")
        return GEODATABASE
    if path.suffix.lower() == ".dbf" and ".shp" in _beside(path):
        return SHAPEFILE
    if raw.startswith(b"PK\x03\x04"):
        return ARCHIVE if _has_shapes(raw) else None
    if raw.startswith(b"PAR1"):  # without GeoPandas its other columns can still be read
        footer = raw[-8 - int.from_bytes(raw[-8:-4], "little") :]
        return GEOPARQUET if b'"primary_column"' in footer and importlib.util.find_spec("geopandas") else None
    return _by_start(raw[:HEAD])


def _by_start(head: bytes) -> str | None:
    if re.match(rb'\{\s*"', head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe\x1e \t\r\n")):
        return GEOJSON
    return next((kind for kind, (_, start) in BY_GDAL.items() if re.match(start, head, re.DOTALL)), None)


def _has_shapes(raw: bytes) -> bool:
    try:
        return any(map(_is_source, _members(zipfile.ZipFile(io.BytesIO(raw)))))
    except zipfile.BadZipFile:
        return False


def _members(archive: zipfile.ZipFile) -> dict[PurePosixPath, zipfile.ZipInfo]:
    found = {PurePosixPath(info.filename.replace("\\", "/")): info for info in archive.infolist() if not info.is_dir()}
    return {name: info for name, info in found.items() if "__MACOSX" not in name.parts}


def _is_source(name: PurePosixPath) -> bool:
    return name.suffix.lower() in (".gdbtable", ".geojson", *(suffix for suffix, _ in BY_GDAL.values()))


@contextmanager
def chosen_layer(path: Path, kind: str, wanted: str | None) -> Iterator[Layer]:
    """Its copy lasts as long as the block."""
    with tempfile.TemporaryDirectory(prefix="svcqr-") as name:
        scratch = Path(name)
        sources = _unpacked(path, scratch) if kind == ARCHIVE else {PurePosixPath(path.name): (path, kind)}
        layers = [
            (source, layer)
            for k, (source, (file, own_kind)) in enumerate(sources.items())
            for layer in _layers(own_kind, _copied(file, own_kind, scratch / f"layer{k}", source))
        ]
        names = [layer.name or source.stem for source, layer in layers]
        counts = Counter(names)
        for k, (source, layer) in enumerate(layers):
            if counts[names[k]] > 1:
                names[k] = f"{source}{f':{layer.name}' * bool(layer.name)}"
        yield layers[_position(path, names, wanted)][1]


def _position(path: Path, names: list[str], wanted: str | None) -> int:
    if not names:
        raise ValueError(f"{path} has no layer with shapes.")
    if wanted is None and len(names) > 1:
        raise ValueError(f"{path} has the layers {listing(names)}. Choose one with --layer.")
    if wanted is not None and wanted not in names:
        raise ValueError(f"{path} has no layer {wanted!r}. {suggestion(wanted, names)}")
    return names.index(wanted) if wanted else 0


def _layers(kind: str, copy: Path) -> list[Layer]:
    if kind not in (GEOPACKAGE, GEODATABASE, SQLITE, "KML file", "GML file"):
        return [Layer(kind, copy)]
    from pyogrio import list_layers

    return [Layer(kind, copy, name) for name, shape in list_layers(copy) if shape]


def _unpacked(path: Path, scratch: Path) -> dict[PurePosixPath, tuple[Path, str]]:
    """Each source of shapes in an archive, with where it now is and its kind."""
    sources = {}
    with zipfile.ZipFile(path) as archive:
        members = _members(archive)
        if (size := sum(info.file_size for info in members.values())) > machine_memory():
            raise ValueError(f"{path} unpacks to {size / 1e9:.1f} GB, which is more than this machine's memory.")
        files = {name: Path(archive.extract(info, scratch / "unpacked")) for name, info in members.items()}
    for name, file in sorted(files.items()):
        if file.suffix == ".gdbtable":
            sources[name.parent] = file.parent, GEODATABASE
        elif _is_source(name):
            with file.open("rb") as stream:
                if kind := _by_start(stream.read(HEAD)):
                    sources[name] = file, kind
    return sources


def _beside(path: Path) -> dict[str, Path]:
    """The files of its name by their suffixes, in whatever case those are."""
    return {other.suffix.lower(): other for other in path.parent.iterdir() if other.stem == path.stem}


def _copied(path: Path, kind: str, stem: Path, shown: PurePosixPath) -> Path:
    if kind == GEOJSON:  # which GDAL does not read
        return path
    if kind == GEODATABASE:
        return Path(shutil.copytree(path, stem.with_suffix(".gdb"), copy_function=shutil.copyfile))
    suffix, beside = BY_GDAL[kind][0], _beside(path)
    beside[f"{suffix}-wal"] = Path(f"{path.resolve()}-wal")  # the latest changes of a program that has it open
    beside |= {} if path.suffix.lower() == ".dbf" else {suffix: path}
    if kind == SHAPEFILE and (lacking := [shown.stem + end for end in (".shx", ".dbf") if end not in beside]):
        raise ValueError(f"A shapefile is several files, and {listing(lacking)} must be in the same folder as {shown}.")
    for end in (suffix, *BESIDE.get(suffix, ())):
        if end in beside and beside[end].exists():
            shutil.copyfile(beside[end], stem.with_suffix(end))
    return stem.with_suffix(suffix)
