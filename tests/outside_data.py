"""Data that others published. The project does not distribute them, so their tests skip without them.

TORCHIOC_TEST_DATA names a folder that holds:

- plants/regular/*.npz and plants/hard/*.npz: CAREX and COMPleib plants, each as A, B, Q, R, P and K
- rotary_pendulum/: exp*.mat from GitHub's Zilleplus/computerGestuurdeRegeltechnieken, and its A and B in
  model.mat
- qube/*.csv: a log from decargroup/closed_loop_koopman
- formats/: sample_log_small.ulg (PX4/pyulog), C-Shape-1_joints.bag (dgerod/more-dmps), test2.bag
  (cra-ros-pkg/robot_localization), raw1.tdms (adamreeve/npTDMS), short.lvm (ladisk/lvm_read) and
  adm101s2.mat (alexmchughnz/ENME403-lab)
- plans/{pendulum,cartpole}.npz: t, x and u from wanxinjin/Pontryagin-Differentiable-Programming
- scope/scope_49.csv: from LucienMorey/ball_and_beam_control
"""

import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("TORCHIOC_TEST_DATA", Path(__file__).with_name("published")))
needs_real_logs = pytest.mark.skipif(not DATA.is_dir(), reason="TORCHIOC_TEST_DATA names no folder")
