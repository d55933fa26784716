import subprocess
import sys
from pathlib import Path

import pytest

UNIT = Path(__file__).parents[2] / "systemd" / "caprig@.service"


@pytest.fixture
def analyze(program, tmp_path):
    """Run systemd-analyze on the unit, pointed at this installation of caprig."""

    def run(*arguments, edit=lambda text: text):
        unit = tmp_path / "caprig@bench.service"
        unit.write_text(edit(UNIT.read_text().replace("/opt/caprig/bin", str(Path(sys.executable).parent))))
        return subprocess.run([program("systemd-analyze"), *arguments, unit], capture_output=True, text=True)

    return run


def test_the_unit_verifies_and_a_misspelt_key_would_not(analyze):
    verified = analyze("verify", "--recursive-errors=no")
    assert verified.returncode == 0, verified.stderr
    assert analyze(
        "verify", "--recursive-errors=no", edit=lambda text: text.replace("UMask", "UMsk")
    ).returncode


def test_the_unit_s_exposure_is_at_most_three(analyze):
    rated = analyze("security", "--offline=true", "--threshold=30")
    assert rated.returncode == 0, rated.stdout[-200:]
