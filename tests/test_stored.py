"""What the released commits saved still loads, and means the same."""

import io
import os
import pathlib
import subprocess
import sys
import tarfile

import equinox as eqx
import jax
import numpy as np
import pytest
import stored
from reference import assert_accurate, distance

import sketchjax as sj

ROOT = pathlib.Path(__file__).parent.parent
FIRST_RELEASE = "0f073be"  # format 1


@pytest.mark.slow
@pytest.mark.parametrize("commit", [FIRST_RELEASE, (ROOT / ".ci" / "released").read_text().strip()])
def test_states_saved_by_a_released_commit(tmp_path, commit):
    archive = subprocess.run(["git", "archive", commit, "sketchjax"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("the released commit is not in this checkout")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(tmp_path, filter="data")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    subprocess.run([sys.executable, stored.__file__, tmp_path], env=environment, check=True)
    for name, make in stored.STATES.items():
        if commit == FIRST_RELEASE and name in ("sketched_kron", "kaczmarz_newton"):
            continue
        _, use, like = make()
        found = use(eqx.tree_deserialise_leaves(tmp_path / f"{name}.eqx", like))
        bound = 1e-5 if name == "a whole block" else 1e-9
        assert distance(found, np.load(tmp_path / f"{name}.npy")) < bound, name


@pytest.mark.slow
def test_factors_load_into_a_template_of_another_width(tmp_path):
    A = stored.MATRICES["low rank"]
    narrow, wide = sj.factor(A), jax.jit(sj.factor)(A)
    for saved, like in (narrow, wide), (wide, narrow):
        eqx.tree_serialise_leaves(tmp_path / "F.eqx", saved)
        assert_accurate(eqx.tree_deserialise_leaves(tmp_path / "F.eqx", like).dense(), A)
    eqx.tree_serialise_leaves(tmp_path / "F.eqx", sj.factor(stored.MATRICES["gram"]))
    with pytest.raises(RuntimeError, match="changed shape"):
        eqx.tree_deserialise_leaves(tmp_path / "F.eqx", narrow)
