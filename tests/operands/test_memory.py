"""A dense result is refused by the limit that applies to the process."""

import sys

import processes
import pytest
import scipy.sparse

import sketchjax as sj
from sketchjax._operands import memory

LARGE = scipy.sparse.eye_array(20_000)  # its dense inverse takes 3.2 GB


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/pod/job", "pod/memory.max"), ("4:cpu,memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_container_limit(tmp_path, monkeypatch, line, file):
    (tmp_path / "cgroup").write_text(f"7:pids:/other\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000000000\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    with pytest.raises(ValueError, match=r"needs 3\.2 GB, and there are 1\.0 GB"):
        sj.pinv(LARGE)


@pytest.mark.skipif(sys.platform != "linux", reason="others do not enforce the limit")
def test_ulimit():
    printed = processes.run("""
        import re, resource, scipy.sparse
        sj.pinv(np.eye(2, dtype="f4"))
        used = 1024 * int(re.findall(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[0])
        resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, -1))
        try:
            sj.pinv(scipy.sparse.eye_array(20_000, dtype="f4"))
        except ValueError as error:
            print(error)
    """)
    assert "needs 1.6 GB" in printed
