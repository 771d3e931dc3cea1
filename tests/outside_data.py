"""Data that others published. The project does not distribute them, so their tests skip without them.

TORCHIOC_TEST_DATA names a folder that holds:

- plants/regular/*.npz and plants/hard/*.npz: CAREX and COMPleib plants, each as A, B, Q, R, P and K
- rotary_pendulum/: exp*.mat from GitHub's Zilleplus/computerGestuurdeRegeltechnieken, and its A and B in
  model.mat
- qube/*.csv: a log from decargroup/closed_loop_koopman
- scope/scope_49.csv: from LucienMorey/ball_and_beam_control
"""

import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("TORCHIOC_TEST_DATA", Path(__file__).with_name("data")))
needs_real_logs = pytest.mark.skipif(not DATA.is_dir(), reason="TORCHIOC_TEST_DATA names no folder")
