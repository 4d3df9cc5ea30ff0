"""Sharded runs against the one-device result; `sharded_job.py` holds the checks."""

import ipaddress
import pathlib
import socket
import subprocess
import sys

import pytest

JOB = [sys.executable, str(pathlib.Path(__file__).parents[1] / "sharded_job.py")]


def assert_jobs_pass(*argument_lists, devices):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    jobs = [subprocess.Popen([*JOB, *arguments], **pipes) for arguments in argument_lists]
    try:
        for job in jobs:
            output = job.communicate(timeout=600)[0]
            assert job.returncode == 0 and f"checked on {devices} devices" in output, output
    finally:
        for job in jobs:
            job.kill()


@pytest.mark.slow
def test_four_virtual_devices():
    assert_jobs_pass([], devices=4)


@pytest.mark.slow
def test_two_processes_on_loopback():
    hosts = pathlib.Path("/etc/hosts")
    entries = [line.split() for line in hosts.read_text().splitlines()] if hosts.exists() else []
    own = [
        words[0] for words in entries if socket.gethostname() in words[1:] and words[0][0] != "#"
    ]
    if not own or not all(ipaddress.ip_address(address).is_loopback for address in own):
        pytest.skip("Gloo listens on the host name's address, which is not loopback here")
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
    assert_jobs_pass([port, "0"], [port, "1"], devices=2)
