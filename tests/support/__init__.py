"""What the tests share: references, cases, and the programs that they run as subprocesses."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
PROGRAMS = Path(__file__).with_name("programs")
