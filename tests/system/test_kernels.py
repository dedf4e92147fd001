"""An image ships the kernels that its rehearsal uses, so the rehearsal must use them all."""

import json
import sys

from tests.support.tools import ROOT, run


def test_the_rehearsal_uses_every_kernel_of_every_model():
    found = json.loads(run(sys.executable, "-m", "tests.support.kernels", cwd=ROOT).stdout)
    assert found["kernels"] > 100
    assert found["unused"] == []
