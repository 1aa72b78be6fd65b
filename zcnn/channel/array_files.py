"""Named numeric arrays in .npz and .mat files. Sizes are checked before unpacking, and nothing is unpickled."""

import math
import os
import struct
import uuid
import zipfile
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

FORMAT_VERSION = 1
MAX_ARRAY_FILE_BYTES = 2**30  # on disk, and again once unpacked
_CHUNK = 2**16
_MAT_HEADER_BYTES, _MAT_COMPRESSED = 128, 15
_MAT_ITEM_BYTES = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class _RefusedError(ValueError):
    """A fault that is explained already, unlike those that a damaged file draws from the libraries."""


def open_input(path: str | os.PathLike[str]) -> BinaryIO:
    """Open a user's file for reading, or raise a ValueError that says where it was sought."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path={path!r} is not a file name; give one, as in channel.path=FILE")
    full = Path(os.path.abspath(os.path.expanduser(path)))
    try:
        return full.open("rb")
    except OSError as error:
        raise ValueError(f"{full} cannot be read ({error.strerror}); check the path") from None


def read_arrays(path: str | os.PathLike[str], names: Collection[str]) -> dict[str, np.ndarray]:
    """Return those of the arrays ``names`` that the file holds, in any letter case."""
    wanted = {*names, "format_version"}
    with open_input(path) as file:
        try:
            _check_bytes(os.fstat(file.fileno()).st_size)
            start = file.read(_MAT_HEADER_BYTES)
            file.seek(0)
            arrays = _read_npz(file, wanted) if start.startswith(b"PK") else _read_mat(file, start, wanted)
        except _RefusedError as fault:
            raise ValueError(f"{path}: {fault}") from None
        except Exception as error:  # zipfile, numpy and scipy raise a dozen kinds between them
            raise ValueError(f"{path} is damaged or cut short ({type(error).__name__}); save it again") from error
    version = arrays.pop("format_version", np.array(FORMAT_VERSION)).ravel().tolist()
    if version != [FORMAT_VERSION]:
        raise ValueError(f"{path} has format_version {version[:3]}; this release reads {FORMAT_VERSION}: upgrade zcnn")
    return arrays


def check_output(path: str | os.PathLike[str], size: int, overwrite: bool) -> Path:
    """Return where arrays of ``size`` bytes in all may be written."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path} has no known format; end the name with .npz or .mat")
    if target.is_dir() or (target.exists() and not overwrite):
        raise ValueError(f"{path} exists already; choose another name, or ask to overwrite a file")
    if size > MAX_ARRAY_FILE_BYTES - _CHUNK:
        raise ValueError(f"{path} would hold {size} bytes, past the limit of {MAX_ARRAY_FILE_BYTES}; use fewer frames")
    return target


def write_arrays(path: str | os.PathLike[str], arrays: Mapping[str, Any], overwrite: bool) -> None:
    """Write ``arrays`` and the format version. The file appears whole or not at all."""
    content: dict[str, Any] = {name: np.asarray(value) for name, value in arrays.items()}
    content["format_version"] = np.array(FORMAT_VERSION)
    target = check_output(path, sum(value.nbytes for value in content.values()), overwrite)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                if target.suffix.lower() == ".npz":
                    np.savez(file, **content)
                else:
                    from scipy.io import savemat

                    savemat(file, content, oned_as="column")
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise ValueError(f"{path} cannot be written ({error.strerror}); choose another folder") from None


def _check_bytes(size: int) -> int:
    if size > MAX_ARRAY_FILE_BYTES:
        raise _RefusedError(
            f"it holds more than the limit of {MAX_ARRAY_FILE_BYTES} bytes; split it into smaller files"
        )
    return size


def _read_npz(file: BinaryIO, wanted: Collection[str]) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(file) as archive:
        members = {member.filename.lower().removesuffix(".npy"): member for member in archive.infolist()}
        members = {name: member for name, member in members.items() if name in wanted}
        _check_bytes(sum(member.file_size for member in members.values()))
        arrays = {}
        for name, member in members.items():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others unpack without bound
                raise _RefusedError(f"{name} has an unusual compression; save it with numpy.savez")
            with archive.open(member) as stream:
                npy = np.lib.format
                is_first_version = npy.read_magic(stream) == (1, 0)
                shape, _, dtype = (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(stream)
                if dtype.kind not in "biufc":
                    raise _RefusedError(f"{name} has dtype {dtype}; save numbers, with short rows padded by zero gains")
                if _check_bytes(math.prod(shape) * dtype.itemsize) > member.file_size:
                    raise EOFError
                stream.seek(0)
                arrays[name] = npy.read_array(stream, allow_pickle=False)
    return arrays


def _read_mat(file: BinaryIO, header: bytes, wanted: Collection[str]) -> dict[str, np.ndarray]:
    from scipy.io import loadmat, whosmat

    if header.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise _RefusedError("it is an HDF5 (-v7.3) file; save it from MATLAB with -v7")
    if header[-2:] not in (b"IM", b"MI") or len(header) < _MAT_HEADER_BYTES:
        raise _RefusedError("it is neither .npz nor .mat (-v6, -v7); for a power-delay profile, use channel=file")
    _check_unpacked_mat(file, "<" if header[-2:] == b"IM" else ">")
    file.seek(0)
    variables = [variable for variable in whosmat(file) if variable[0].lower() in wanted]
    for name, _, kind in variables:
        if kind not in _MAT_ITEM_BYTES:
            raise _RefusedError(f"{name} is a {kind} array; save numbers, with short rows padded by zero gains")
    _check_bytes(sum(math.prod(shape) * _MAT_ITEM_BYTES[kind] for _, shape, kind in variables))
    file.seek(0)
    names = [name for name, _, _ in variables]
    content = loadmat(file, variable_names=names) if names else {}
    return {name.lower(): content[name] for name in names}


def _check_unpacked_mat(file: BinaryIO, byte_order: str) -> None:
    """Count the bytes that the file unpacks to, a chunk at a time: a compressed variable does not declare them."""
    position, total = _MAT_HEADER_BYTES, 0
    while file.seek(position) and len(tag := file.read(8)) == 8:
        kind, left = struct.unpack(f"{byte_order}II", tag)
        position += 8 + left
        if kind != _MAT_COMPRESSED:
            total = _check_bytes(total + left)
            continue
        inflater = zlib.decompressobj()
        while packed := file.read(min(left, _CHUNK)):
            left -= len(packed)
            while not inflater.eof and (unpacked := inflater.decompress(packed, _CHUNK)):
                total, packed = _check_bytes(total + len(unpacked)), inflater.unconsumed_tail
