"""Ctrl-C, and flags that a script left empty."""

import inspect
import signal
import subprocess
import sys

import pytest

import jaxddm as jd
from jaxddm._cli import commands
from tests.truth import DATA

# Each is refused once its flags are read, so that nothing runs.
LINES = {
    "simulate": "path:2 --drift 1 --threshold -1",
    "optimize": "path:2 --drift 1 --bayes-risk -1",
    "design": "path:3 --drift 1 --bayes-risk -1 --leaders 1",
    "fit": f"{DATA / 'inputs/small_sample.csv'} --non-decision 9 --free drift",
    "theory": "path:2 --drift 1 --threshold -1",
}


@pytest.mark.parametrize("command", LINES)
def test_no_empty_flag_gives_a_traceback(cli, command):
    for name in list(inspect.signature(getattr(commands, command)).parameters)[1:]:
        status, _, err = cli(f"{command} {LINES[command]} --{name.replace('_', '-')} ''")
        assert status in (1, 2) and "Error" in err, name


def started(program, *arguments, **options):
    """A job in the background inherits that Ctrl-C is ignored."""
    heeding = "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
    return subprocess.Popen([sys.executable, "-c", heeding + program, *arguments], **options)


def test_a_partial_result_goes_beside_a_finished_one(cli, tmp_path):
    line = "simulate path:2 --drift 1 --threshold 1 --out r.nc --trials"
    cli(f"{line} 5000")
    finished = (tmp_path / "r.nc").read_bytes()
    program = (
        "import os, jaxddm._cli as c\nfrom jaxddm._montecarlo.journal import Accumulator as A\nadd = A.add\n"
        "A.add = lambda *given: (add(*given), os.kill(os.getpid(), 2))[0]\nc.main()"
    )
    with started(program, *line.split(), "1e9", stderr=subprocess.PIPE, cwd=tmp_path) as child:
        assert b"kept as it was" in child.stderr.read() and child.wait() == 130
    assert (tmp_path / "r.nc").read_bytes() == finished and jd.load("r.partial.nc").attrs["partial"]


def test_ctrl_c_stops_a_command_that_is_held_in_native_code():
    """A hash of so many rounds takes hours, and never hears a signal."""
    program = (
        "import hashlib\nfrom jaxddm._cli.process import stopping_promptly\n"
        "from jaxddm._base.interrupts import keeping\n"
        "with stopping_promptly(), keeping(lambda stop: print('kept') or stop):\n"
        "    print(flush=True)\n    hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1, 4096)"
    )
    with started(program, stdout=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(0.3)
            child.send_signal(signal.SIGINT)
            assert child.wait(120) == 130 and child.stdout.read() == b"kept\n"
        finally:
            child.kill()
