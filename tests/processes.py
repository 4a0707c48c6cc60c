"""Running code in a new Python."""

import subprocess
import sys
import textwrap


def python(code, **options):
    result = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        capture_output=True,
        text=True,
        timeout=240,
        **options,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()
