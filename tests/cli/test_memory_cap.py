import subprocess
import sys

import pytest

SPEC = 'horizon = 50\nseeds = 2\nregret = false\n[scenario]\nname = "tracking"\n'


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_cap_too_low_for_jax_is_named_with_no_traceback(tmp_path, environment):
    (tmp_path / "spec.toml").write_text(SPEC)
    command = 'ulimit -v 200000 && exec "$0" -m dtcoco_jax sweep spec.toml'
    result = subprocess.run(
        ["sh", "-c", command, sys.executable],
        capture_output=True,
        text=True,
        env=environment | {"OPENBLAS_NUM_THREADS": "1"},
        cwd=tmp_path,
    )
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert "ran out of memory, which ulimit caps at 0.2 GB" in result.stderr
