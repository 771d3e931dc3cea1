"""The time and the peak memory of reading three signals from a large bag.

python experiments/reading.py --gib 1
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

STORAGES = ["mcap", "sqlite3", "ros1"]
STEP = 10**6  # ns
STEPS_PER_IMAGE = 100


def write_bag(path: Path, storage: str, size: float, image_bytes: int) -> None:
    """Joint states and a command at 1 kHz, beside a camera at 10 Hz unless `image_bytes` is 0."""
    old = storage == "ros1"
    store = get_typestore(Stores.ROS1_NOETIC if old else Stores.ROS2_HUMBLE)
    serialise = store.serialize_ros1 if old else store.serialize_cdr
    kinds = {"/joints": "sensor_msgs/msg/JointState", "/command": "std_msgs/msg/Float64"}
    kinds["/camera"] = "std_msgs/msg/UInt8MultiArray"
    Joints, Command, Image = (store.types[kind] for kind in kinds.values())
    Header, Time = store.types["std_msgs/msg/Header"], store.types["builtin_interfaces/msg/Time"]
    image = Image(store.types["std_msgs/msg/MultiArrayLayout"]([], 0), np.ones(image_bytes, np.uint8))
    names = [f"joint_{i}" for i in range(24)]
    plugin = rosbag2.StoragePlugin.__members__.get(storage.upper())
    writer = rosbag2.Writer(path, version=9, storage_plugin=plugin) if plugin else rosbag1.Writer(path)
    with writer:
        topics = {name: writer.add_connection(name, kind, typestore=store) for name, kind in kinds.items()}
        written, k = 0, 0
        while written < size:
            k += 1
            header = Header(*[k] * old, Time(*divmod(k * STEP, 10**9)), "")
            angles = np.full(len(names), np.sin(k / 1000))
            messages = {
                "/joints": Joints(header, names, angles, angles, angles),
                "/command": Command(angles[0]),
            }
            if image_bytes and k % STEPS_PER_IMAGE == 0:
                messages["/camera"] = image
            for name, message in messages.items():
                data = serialise(message, kinds[name])
                writer.write(topics[name], k * STEP + (name == "/command") * STEP // 3, data)
                written += len(data)


def read_bag(path: Path) -> tuple[int, float, float]:
    import torchioc as ioc

    start = time.process_time()
    states = ["/joints.position.joint_3", "/joints.velocity.joint_3"]
    demos = ioc.read_trajectories(path, states=states, inputs="/command.data")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return len(demos.t), time.process_time() - start, peak / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gib", type=float, default=1.0)
    parser.add_argument("--storage", choices=STORAGES, nargs="+", default=STORAGES)
    parser.add_argument("--image-bytes", type=int, default=640 * 480 * 3, help="0 leaves the camera out")
    arguments = parser.parse_args()
    print("| Storage | GiB | Samples | CPU seconds | Peak MiB |\n| --- | --- | --- | --- | --- |")
    # Each task gets a process of its own, so that the peak is that of the reading alone.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for storage in arguments.storage:
            with TemporaryDirectory() as folder:
                path = Path(folder, "run")
                pool.submit(write_bag, path, storage, arguments.gib * 2**30, arguments.image_bytes).result()
                size = sum(file.stat().st_size for file in Path(folder).rglob("*")) / 2**30
                samples, seconds, peak = pool.submit(read_bag, path).result()
            print(f"| {storage} | {size:.2f} | {samples:,} | {seconds:.0f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
