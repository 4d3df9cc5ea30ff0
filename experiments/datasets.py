"""Real matrices: from a local folder, or on request from their public collections.

SuiteSparse Matrix Collection: Davis and Hu, ACM TOMS 38(1), 2011 (CC BY 4.0).
LIBSVM data: Chang and Lin, ACM TIST 2(3), 2011.
"""

import pathlib
from typing import Any, NamedTuple

from sketchjax._files import read_labelled, read_matrix

SUITESPARSE = "https://sparse.tamu.edu/MM"
LIBSVM = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary"


class Source(NamedTuple):
    shape: tuple[int, int]
    group: str | None = None  # in SuiteSparse
    remote: str | None = None  # the file's name among the LIBSVM data


SOURCES = {
    "lp_fit2d": Source((25, 10524), "LPnetlib"),
    "lp_ken_07": Source((2426, 3602), "LPnetlib"),
    "primagaz": Source((1554, 10836), "Meszaros"),
    "Maragal_1": Source((32, 14), "NYPA"),
    "Maragal_2": Source((555, 350), "NYPA"),
    "Maragal_3": Source((1690, 860), "NYPA"),
    "Maragal_6": Source((21255, 10152), "NYPA"),
    "illc1033": Source((1033, 320), "HB"),
    "karate": Source((34, 34), "Newman"),
    "a9a": Source((32561, 123), remote="a9a"),
    "mushrooms": Source((8124, 112), remote="mushrooms"),
    "gisette_scale": Source((6000, 5000), remote="gisette_scale.bz2"),
    "rcv1": Source((20242, 47236), remote="rcv1_train.binary.bz2"),
}


class Unavailable(Exception):
    """A matrix that cannot be had or run here. Experiments skip it and say why."""


def _download(name: str) -> pathlib.Path:
    try:
        import pooch
    except ImportError:
        raise Unavailable("downloads need pooch: install the 'experiments' extra") from None
    source, cache = SOURCES[name], pooch.os_cache("sketchjax")
    try:
        if source.group is None:
            return pathlib.Path(
                pooch.retrieve(f"{LIBSVM}/{source.remote}", None, source.remote, cache)
            )
        url, member = (
            f"{SUITESPARSE}/{source.group}/{name}.tar.gz",
            pooch.Untar([f"{name}/{name}.mtx"]),
        )
        return pathlib.Path(pooch.retrieve(url, None, f"{name}.tar.gz", cache, member)[0])
    except OSError as error:
        raise Unavailable(f"the download of {name} failed: {error}") from error


def locate(name: str, folder: pathlib.Path | None, download: bool) -> pathlib.Path:
    local = (
        []
        if folder is None
        else [*folder.glob(f"{name}.*"), *folder.glob(SOURCES[name].remote or name)]
    )
    if local:
        return min(local)
    if download:
        return _download(name)
    raise Unavailable(f"{name} is not in the --data folder; --download fetches it")


def _checked(name: str, A: Any) -> Any:
    """The collections publish no checksums, so the shape has to vouch for a file."""
    if A.shape != SOURCES[name].shape:
        raise Unavailable(f"the file for {name} has shape {A.shape}, not {SOURCES[name].shape}")
    return A


def matrix(name: str, folder: pathlib.Path | None, download: bool) -> Any:
    return _checked(name, read_matrix(locate(name, folder, download))).tocsr()


def hessian(name: str, folder: pathlib.Path | None, download: bool) -> Any:
    """AᵀA for a table of features A."""
    A = matrix(name, folder, download)
    A = A.toarray() if A.nnz > 0.1 * A.shape[0] * A.shape[1] else A
    gram = A.T @ A
    return gram.toarray() if hasattr(gram, "toarray") else gram


def labelled(name: str, folder: pathlib.Path | None, download: bool) -> tuple[Any, Any]:
    features, labels = read_labelled(locate(name, folder, download))
    return _checked(name, features).toarray(), labels
