"""An upgrade never runs a stale kernel."""

import shutil
import subprocess
import sys

from ippc_ospi import kernels

HEAD = "from package.kernels import kernel\n"
CALLER = f"{HEAD}from package.callee import inner\n@kernel()\ndef outer(): return inner()"
SCRIPT = "from package.caller import outer; print(outer(), len(outer.stats.cache_hits))"


def test_a_cached_kernel_follows_a_change_to_one_that_it_calls_in_another_file(tmp_path):
    (package := tmp_path / "package").mkdir()
    shutil.copy(kernels.__file__, package)
    (package / "caller.py").write_text(CALLER)

    def value_and_hits(returned):
        (package / "callee.py").write_text(f"{HEAD}@kernel()\ndef inner(): return {returned}")
        return subprocess.check_output([sys.executable, "-Bc", SCRIPT], cwd=tmp_path, text=True)

    assert [value_and_hits(n).split() for n in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
