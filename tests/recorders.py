"""Writers of the files that robots and laboratories record."""

import struct

import numpy as np
import scipy.io
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

EPOCH = 1_700_000_000 * 10**9  # ns


class Bag:
    """Collects messages, and writes them in the order of their receipt."""

    def __init__(self, storage="mcap", compression=None):
        self.storage, self.compression, self.messages = storage, compression, []
        self.store = get_typestore(Stores.ROS1_NOETIC if storage == "ros1" else Stores.ROS2_HUMBLE)

    def define(self, kind, text):
        self.store.register(get_types_from_msg(text, kind))

    def new(self, kind, **fields):
        return self.store.types[kind.replace("/", "/msg/")](**fields)

    def header(self, seconds, origin=EPOCH):
        sec, nanosec = (0, 0) if seconds is None else divmod(origin + round(1e9 * seconds), 10**9)
        stamp = self.new("builtin_interfaces/Time", sec=sec, nanosec=nanosec)
        return self.new(
            "std_msgs/Header", stamp=stamp, frame_id="", **{"seq": 0} if self.storage == "ros1" else {}
        )

    def add(self, topic, received, kind, **fields):
        self.messages.append((EPOCH + round(1e9 * received), topic, self.new(kind, **fields)))

    def joints(self, received, header, names, position, velocity=(), effort=(), topic="/joint_states"):
        arrays = {"position": position, "velocity": velocity, "effort": effort}
        arrays = {key: np.array(values, float) for key, values in arrays.items()}
        self.add(topic, received, "sensor_msgs/JointState", header=header, name=names, **arrays)

    def write(self, path):
        if self.storage == "ros1":
            writer, serialise = rosbag1.Writer(path), self.store.serialize_ros1
            writer.chunk_threshold = 2000
            if self.compression:
                writer.set_compression(writer.CompressionFormat[self.compression])
        else:
            writer = rosbag2.Writer(
                path, version=9, storage_plugin=rosbag2.StoragePlugin[self.storage.upper()]
            )
            serialise = self.store.serialize_cdr
            if self.compression:
                writer.set_compression(
                    rosbag2.CompressionMode[self.compression], rosbag2.CompressionFormat.ZSTD
                )
        with writer:
            kinds = {topic: message.__msgtype__ for _, topic, message in self.messages}
            connections = {
                t: writer.add_connection(t, kind, typestore=self.store) for t, kind in kinds.items()
            }
            for received, topic, message in sorted(self.messages, key=lambda entry: entry[0]):
                writer.write(connections[topic], received, serialise(message, message.__msgtype__))
        return path


def write_ulog(path, topics):
    """`topics` maps (name, instance) to the seconds and to the fields, which are stored as doubles."""

    def message(kind, payload):
        return struct.pack("<Hc", len(payload), kind) + payload

    formats, subscriptions, samples = {}, [], []
    for number, ((name, instance, *_), (t, fields)) in enumerate(topics.items()):
        sizes = {key: f"[{values.shape[1]}]" if values.ndim > 1 else "" for key, values in fields.items()}
        listed = "".join(f"double{size} {key};" for key, size in sizes.items())
        formats[name] = message(b"F", f"{name}:uint64_t timestamp;{listed}".encode())
        subscriptions.append(message(b"A", struct.pack("<BH", instance, number) + name.encode()))
        for time, row in zip(t, np.column_stack(list(fields.values())).astype("<f8"), strict=True):
            samples.append(
                (time, message(b"D", struct.pack("<HQ", number, round(1e6 * time)) + row.tobytes()))
            )
    data = [sample for _, sample in sorted(samples)]
    path.write_bytes(b"".join([b"ULog\x01\x12\x35\x01", bytes(8), *formats.values(), *subscriptions, *data]))
    return path


def write_tdms(path, groups, segments=4):
    """`groups` maps a group's name to its channels, each as values and properties."""
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(path) as writer:
        for i in range(segments):
            writer.write_segment(
                [
                    ChannelObject(group, name, np.array_split(values, segments)[i], properties)
                    for group, channels in groups.items()
                    for name, (values, properties) in channels.items()
                ]
            )
    return path


def write_lvm(path, segments, x_columns="One", separator="\t", decimal=".", axis=()):
    """Each segment is its second on the wall clock, its X values, and its channels by name."""
    lines = [["LabVIEW Measurement"], ["Decimal_Separator", decimal], ["X_Columns", x_columns]]
    lines += [["***End_of_Header***"], [""]]
    for second, t, channels in segments:
        stated = {"Samples": len(t), "Date": "2024/03/01", "Time": f"10:00:{second:06.3f}"}
        stated |= {"Y_Unit_Label": "V", "X0": f"{t[0]:E}", "Delta_X": f"{t[1] - t[0]:E}"} | dict(axis)
        spacing = [""] * (x_columns == "Multi")
        lines += [[key, *[str(value), *spacing] * len(channels)] for key, value in stated.items()]
        columns = [pair for item in channels.items() for pair in [("X_Value", t)] * len(spacing) + [item]]
        columns = [("X_Value", t)] * (not spacing) + columns
        lines += [["***End_of_Header***"], [*(name for name, _ in columns), "Comment"]]
        for row in zip(*(values for _, values in columns), strict=True):
            lines.append(
                ["" if x_columns == "No" else f"{row[0]:.6f}", *(f"{value:.6f}" for value in row[1:])]
            )
        lines.append([""])
    path.write_bytes("".join(separator.join(line) + "\r\n" for line in lines).replace(".", decimal).encode())
    return path


def write_dspace(path, clocks, signals):
    """Each signal is its path in the model, its name, the number of its clock, and its values."""
    axes = [(t[None], "s", f"raster {i}") for i, t in enumerate(clocks)]
    rows = [(name, place, values[None], "V", clock + 1) for place, name, clock, values in signals]
    capture = {
        "X": np.array(axes, [(key, object) for key in ("Data", "Unit", "Raster")]),
        "Y": np.array(rows, [(key, object) for key in ("Name", "Path", "Data", "Unit", "XIndex")]),
    }
    scipy.io.savemat(path, {"rec1_001": capture})
    return path


def write_mcap(path, bag, profile="ros2", languages=(), order=lambda messages: messages):
    """The least that MCAP allows: no chunks, no summary. `languages` overrides a topic's definition."""

    def text(words):
        return struct.pack("<I", len(words.encode())) + words.encode()

    def record(kind, body):
        return struct.pack("<BQ", kind, len(body)) + body

    old = bag.storage == "ros1"
    kinds = {topic: message.__msgtype__ for _, topic, message in bag.messages}
    records = [record(1, text(profile) + text(""))]
    for number, (topic, kind) in enumerate(kinds.items(), start=1):
        definition = bag.store.generate_msgdef(kind, ros_version=1 if old else 2)[0]
        language = dict(languages).get(topic, "ros1msg" if old else "ros2msg")
        name, definition = kind.replace("/msg", "") if old else kind, definition * language.endswith("msg")
        form = "json" if language == "jsonschema" else "ros1" if old else "cdr"
        records.append(record(3, struct.pack("<H", number) + text(name) + text(language) + text(definition)))
        records.append(record(4, struct.pack("<HH", number, number) + text(topic) + text(form) + bytes(4)))
    for received, topic, message in order(sorted(bag.messages, key=lambda entry: entry[0])):
        data = (bag.store.serialize_ros1 if old else bag.store.serialize_cdr)(message, kinds[topic])
        head = struct.pack("<HIQQ", list(kinds).index(topic) + 1, 0, received, received)
        records.append(record(5, head + bytes(data)))
    magic = b"\x89MCAP0\r\n"
    path.write_bytes(b"".join([magic, *records, record(15, bytes(4)), record(2, bytes(20)), magic]))
    return path
