"""What a user sees who has not installed an extra."""

import re
import subprocess
import sys


def test_a_missing_extra_names_the_install_command():
    program = """
import sys
sys.modules.update(matplotlib=None, numpyro=None, narwhals=None)
import jaxtrunc
for line in "import jaxtrunc.plot", "import jaxtrunc.numpyro", "jaxtrunc.fit_by(None, 'x', 'g')":
    try:
        exec(line)
    except ImportError as error:
        print(error)
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert re.findall(r'pip install "jaxtrunc\[(\w+)\]"', output) == ["plot", "numpyro", "frames"]
