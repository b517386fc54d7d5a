"""The file format of checkpoints and results: a `.npz` with a JSON header and no pickle.

docs/checkpoints.md describes it. Files of an older format must open for good.
"""

import contextlib
import functools
import glob
import io
import json
import os
import secrets
import stat
import urllib.parse
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpen._base.tree import PyTree, is_key
from jaxpen._version import __version__

FORMAT = 1
Kind = Literal["checkpoint", "result"]

_HEADER = "jaxpen"
_HOW_TO_OPEN = {
    "checkpoint": "Pass it as `checkpoint=` to the call that wrote it, which returns the result.",
    "result": "Open it with Result.load, and give the checkpoint a path of its own.",
}


class Archive(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def checked_path(name: str, path: Any) -> Path:
    """Return `path` with links followed, so that replacing the file keeps them."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f'{name} is {path!r}. Pass the path of a file, such as "run.npz".')
    if "://" in str(path):
        raise ValueError(f"{name} is {path!r}, a URL. Pass a path on a local or mounted disk.")
    resolved = Path(path).expanduser().resolve()
    if resolved.exists() and not resolved.is_file():
        what = "a folder" if resolved.is_dir() else "not a regular file"
        raise ValueError(f'{path} is {what}. Pass the path of a file, such as "run.npz".')
    return resolved


def path_name(path: tuple[Any, ...]) -> str:
    """Return a pytree path as the name of an array in the file."""
    return "/".join(urllib.parse.quote(str(key_of(entry)), safe="") for entry in path)


def key_of(entry: Any) -> Any:
    """Return the dict key, attribute name or index in one entry of a pytree path."""
    return next((getattr(entry, f) for f in ("key", "name", "idx") if hasattr(entry, f)), entry)


def named_leaves(tree: PyTree) -> dict[str, Any]:
    """Return every leaf by its path, in the order of `jax.tree.leaves`."""
    leaves: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = path_name(path)
        # Different keys may print alike.
        leaves[f"{name}#{len(leaves)}" if name in leaves else name] = leaf
    return leaves


def key_bits(leaf: Any) -> Any:
    """Return a PRNG key as its integers, and any other leaf as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def write(path: Path, kind: Kind, archive: Archive) -> None:
    """Replace `path` in one step. If that fails or is cut short, the old file stays whole."""
    header = {
        "format": FORMAT,
        "kind": kind,
        "written_by": __version__,
        "dtypes": {name: array.dtype.name for name, array in archive.arrays.items()},
        **archive.header,
    }
    members: dict[str, Any] = {_HEADER: np.array(json.dumps(header).encode())}
    for name, array in archive.arrays.items():
        # NumPy's format has no bfloat16 or float8, so their bits go as integers.
        members[name] = array if array.dtype.isbuiltin == 1 else array.view(f"u{array.itemsize}")
    with _open_partial(path) as (partial, file):
        np.savez(file, **members)
        file.flush()
        os.fsync(file.fileno())
        file.close()
        os.replace(partial, path)
    _sync_folder(path.parent)


def claim(path: Path) -> None:
    """Raise now if `path` cannot be written, and clear what killed writers left beside it."""
    with _open_partial(path):
        pass
    prefix = glob.escape(hidden_beside(path, "").name)
    for leftover in path.parent.glob(f"{prefix}{'[0-9a-f]' * 8}.partial"):
        leftover.unlink(missing_ok=True)


def hidden_beside(path: Path, suffix: str) -> Path:
    """Return the path of a hidden file that belongs to `path`."""
    name = os.fsencode(path.name)
    # A name has at most 255 bytes.
    stem = path.name if len(name) <= 200 else f"{path.name[:45]}{zlib.crc32(name):08x}"
    return path.with_name(f".{stem}.{suffix}")


@contextlib.contextmanager
def explain_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        message = f"Could not write {path}: {cause}. Check the folder, its permissions and space."
        raise OSError(*filter(None, (error.errno, message))) from error


def read(path: Path, kind: Kind, content: bytes | None = None) -> Archive:
    """Read the file at `path`, or `content` in its place."""
    with open(path, "rb") if content is None else io.BytesIO(content) as file:
        start = file.read(4)
        if not b"PK\x03\x04".startswith(start):
            raise refusal(path, f"is not a jaxpen {kind}")
        with report_damage(path):
            zipped = zipfile.ZipFile(file)
            ours = f"{_HEADER}.npy" in zipped.namelist()
        if not ours:
            raise refusal(path, f"is not a jaxpen {kind}")
        with report_damage(path):
            header = json.loads(_read_member(zipped, _HEADER).item())
            is_newer = header["format"] > FORMAT
        if is_newer:
            raise refusal(
                path,
                f"has format {header['format']}, from the newer jaxpen {header.get('written_by')}, "
                f"and jaxpen {__version__} reads formats up to {FORMAT}",
                "Upgrade jaxpen.",
            )
        if (found := header.get("kind")) != kind:
            remedy = _HOW_TO_OPEN.get(str(found), "Check the path.")
            raise refusal(path, f"holds a {found}, not a {kind}", remedy)
        with report_damage(path):
            dtypes = header["dtypes"]
            return Archive(
                header, {n: _restore_dtype(_read_member(zipped, n), dtypes[n]) for n in dtypes}
            )


def refusal(path: Path, cause: str, remedy: str = "Check the path.") -> ValueError:
    return ValueError(f"{path} {cause}. It was left as it is. {remedy}")


@contextlib.contextmanager
def report_damage(path: Path) -> Iterator[None]:
    """Report any error as damage, which may surface in zipfile, NumPy, json or a missing entry."""
    try:
        yield
    except Exception as error:
        raise refusal(
            path,
            f"is truncated or damaged ({type(error).__name__}: {error})",
            "Restore it from a copy, or delete it to start again.",
        ) from error


def _read_member(zipped: zipfile.ZipFile, name: str) -> np.ndarray:
    # Read whole, since only then is its CRC checked.
    return np.lib.format.read_array(io.BytesIO(zipped.read(f"{name}.npy")), allow_pickle=False)


def _restore_dtype(array: np.ndarray, dtype: str) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="), copy=False).view(jnp.dtype(dtype))


@contextlib.contextmanager
def _open_partial(path: Path) -> Iterator[tuple[Path, IO[bytes]]]:
    """Open a new file that is to replace `path`, and has its permissions."""
    partial = hidden_beside(path, f"{secrets.token_hex(4)}.partial")
    try:
        with explain_write_errors(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            old = path.stat() if path.exists() else None
            # Private from the first: whoever opens a file keeps it open through a chmod.
            opener = functools.partial(os.open, mode=0o600 if old else 0o666)
            with open(partial, "xb", opener=opener) as file:
                if old:
                    _copy_permissions(old, partial)
                yield partial, file
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    """Copy the group, the owner and the mode, as far as this user and the file system may."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(path, -1, old.st_gid)
            os.chown(path, old.st_uid, -1)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def _sync_folder(folder: Path) -> None:
    """Make the renaming outlast a power cut, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
