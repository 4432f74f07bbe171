"""Read a few rows of a version's file, without the rest. A late chargeback names one row among millions."""

import struct
import zipfile
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.inputs.rows import Rows
from stream_icp.store.examples import Examples

_LOCAL_HEADER = struct.Struct("<26xHH")
"""Of a file in a ZIP archive. It ends with the lengths of the two fields that come before the content."""


def load_rows(path: Path, rows: NDArray[np.intp]) -> Examples:
    """The same as `Examples.load(path).take(rows)`."""
    arrays = _mapped(path)
    ids = msgspec.json.decode(arrays.pop("ids").data, type=list[msgspec.Raw])
    picked = {name: array if name == "words" else array[rows] for name, array in arrays.items()}
    texts = np.array([msgspec.json.decode(ids[row], type=str) for row in rows.tolist()], dtype=object)
    optional = (picked.get(name) for name in ("times", "keys", "label_times"))
    return Examples(Rows.from_arrays(picked), picked["outlier"], texts, *optional)


def _mapped(path: Path) -> dict[str, NDArray[Any]]:
    """The arrays of an .npz file, which numpy stores uncompressed but can only read whole."""
    arrays = {}
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        content = np.asarray(np.memmap(file, np.uint8, "r"))
        for member in archive.infolist():
            lengths = _LOCAL_HEADER.unpack_from(content.data, member.header_offset)
            file.seek(member.header_offset + _LOCAL_HEADER.size + sum(lengths))
            np.lib.format.read_magic(file)
            shape, by_column, kind = np.lib.format.read_array_header_1_0(file)
            array = np.ndarray(shape, kind, content, file.tell(), order="F" if by_column else "C")
            arrays[member.filename.removesuffix(".npy")] = array
    return arrays
