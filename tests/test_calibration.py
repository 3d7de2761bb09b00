import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "fails"), [(["--wrong", "1"], False), (["--wrong", "2"], True)])
def test_calibration_passes_a_right_sampler_and_finds_a_wrong_concentration(flags, fails):
    command = [sys.executable, "-m", "scripts.studies.calibrate", "--models", "hdp", "--engines", "collapsed", *flags]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "tests fail" in done.stdout and done.returncode == fails, done.stdout + done.stderr
