"""Running a script in a Python process of its own."""

import os
import subprocess
import sys
import textwrap


def run(*code, **environment):
    """What the joined pieces of ``code`` print. A variable that is given as None is removed from the environment."""
    merged = {name: str(value) for name, value in (os.environ | environment).items() if value is not None}
    script = "\n".join(map(textwrap.dedent, code))
    done = subprocess.run([sys.executable, "-c", script], env=merged, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
