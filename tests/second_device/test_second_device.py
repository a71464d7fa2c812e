"""A device stays registered until its process ends, so ``uses.py`` gets a process of its own."""

import subprocess
import sys
from pathlib import Path


def test_the_public_api_works_on_a_second_device():
    uses = Path(__file__).with_name("uses.py")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", uses]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
