"""The cases of `device_cases.py`, whose mock device must not leak into the other tests."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch.utils.backend_registration as registration


@pytest.mark.skipif(
    not hasattr(registration, "_setup_privateuseone_for_python_backend"), reason="an older torch"
)
def test_on_a_mock_device():
    cases = Path(__file__).with_name("device_cases.py")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", cases], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-5000:]
