"""One run of the double integrator, saved in every format and form, gives the same arrays and cost."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.linalg

from torchioc import fit, read_trajectories

h5py = pytest.importorskip("h5py")
pytest.importorskip("openpyxl")
pytest.importorskip("pyarrow")

A = np.array([[0.0, 1.0], [0.0, 0.0]])
B = np.array([[0.0], [1.0]])
K = np.array([[1.0, np.sqrt(3)]])
STEP = 0.02
T = np.arange(301) / 50
X = np.stack([scipy.linalg.expm((A - B @ K) * t) @ [1.0, -0.3] for t in T])
U = -X @ K.T
MATRIX = np.column_stack([T, X, U])
FRAME = pd.DataFrame(MATRIX, columns=["t", "x1", "x2", "u"])
CSV = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, *ROWS = CSV.splitlines()
MILLISECONDS = 20 * np.arange(len(T))
DATES = pd.Timestamp("2024-03-01 23:59:58") + pd.to_timedelta(MILLISECONDS, unit="ms")
EPOCH_NANOSECONDS = 1_709_337_598_123_456_789 + 10**6 * MILLISECONDS

NAMED = {"time": "t", "states": ["x1", "x2"], "inputs": "u"}
OWN_TIME = {"states": ["x1", "x2"], "inputs": "u"}
WHOLE = {"states": "x", "inputs": "u"}
NUMBERED = {"time": 0, "states": [1, 2], "inputs": 3}
INDEXED = {"time": "data[0]", "states": ["data[1]", "data[2]"], "inputs": "data[3]"}


def text(content, encoding="utf-8"):
    return lambda path: path.write_bytes(content.encode(encoding))


def lines(*parts):
    return text("\n".join(parts) + "\n")


def table(frame, **options):
    return lambda path: frame.to_csv(path, index=False, **options)


def renamed(first_state, encoding):
    return text(CSV.replace("x1", first_state), encoding), NAMED | {"states": [first_state, "x2"]}


def as_json(value):
    return text(json.dumps(value))


def mat(variables, **options):
    return lambda path: scipy.io.savemat(path, variables, **options)


def sheets(**frames):
    def write(path):
        with pd.ExcelWriter(path) as book:
            for name, frame in frames.items():
                frame.to_excel(book, sheet_name=name, index=False)

    return write


def titled_sheet(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame([["Rig 4", None], ["Gain", 3]]).to_excel(book, index=False, header=False)
        FRAME.to_excel(book, index=False, startrow=3, startcol=1)


def hdf5(datasets):
    def write(path):
        with h5py.File(path, "w") as file:
            for name, values in datasets.items():
                file[name] = values

    return write


def mat73(variables):
    """MATLAB's HDF5 layout: a text header, transposed arrays, and references for structure arrays."""

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, child in value.items():
                store(node, key, child)
        elif isinstance(value, np.ndarray) and value.dtype.names:
            node, kind = group.create_group(name), "struct"
            links = group.file.require_group("#refs#")
            for key in value.dtype.names:
                column = [[store(links, str(len(links)), item[key]).ref] for item in value]
                node.create_dataset(key, data=column, dtype=h5py.ref_dtype)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2"), "char"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    def write(path):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                store(file, name, value)
        with path.open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")

    return write


def simulink(**groups):
    signals = np.array(
        list(zip(groups.values(), groups, strict=True)), dtype=[("values", "O"), ("label", "O")]
    )
    return {"time": T[:, None], "signals": signals, "blockName": "model/Scope"}


SCOPES = {"x": simulink(state=X), "u": simulink(force=U)}
GROUPS = {"x": simulink(position=X[:, :1], speed=X[:, 1:]), "u": simulink(force=U)}
SIGNALS = {name: FRAME[name].tolist() for name in ("x1", "x2", "u")}
DECIMAL_COMMAS = CSV.replace(",", ";").replace(".", ",")

# File name: how to write it, and how to select from it.
FORMS = {
    "clean.csv": (text(CSV), NAMED),
    "time found by its name.csv": (text(CSV), OWN_TIME),
    "column numbers.csv": (text(CSV), NUMBERED),
    "run [1], é=2.log": (text(CSV), NAMED),
    "no extension": (text(CSV), NAMED),
    "text named like a workbook.xls": (text(CSV.replace(",", "\t")), NAMED),
    "byte-order mark.csv": (text(CSV, "utf-8-sig"), NAMED),
    "utf-16.txt": (text(CSV.replace(",", "\t").replace("\n", "\r\n"), "utf-16"), NAMED),
    "utf-16 unmarked.txt": (text(CSV, "utf-16-le"), NAMED),
    "cp1252.csv": renamed("Höhe", "cp1252"),
    "cp1251.csv": renamed("положение каретки", "cp1251"),
    "stated encoding.csv": (
        text(CSV.replace("x1", "θ"), "cp1253"),
        NAMED | {"states": ["θ", "x2"], "encoding": "cp1253"},
    ),
    "old mac line ends.csv": (text(CSV.replace("\n", "\r")), NAMED),
    "semicolons.csv": (text(CSV.replace(",", ";")), NAMED),
    "decimal commas.csv": (text(DECIMAL_COMMAS), NAMED),
    "decimal commas and spaces.txt": (text(DECIMAL_COMMAS.replace(";", " ")), NAMED),
    "quoted decimal commas.csv": (table(FRAME, decimal=",", quoting=1), NAMED),
    "aligned with spaces.dat": (text(CSV.replace(",", "    ").replace("\n", "\n  ")), NAMED),
    "bars.txt": (text(CSV.replace(",", " | ")), NAMED),
    "trailing delimiter.csv": (text(CSV.replace("\n", ",\n")), NAMED),
    "typographic minus.csv": (text(CSV.replace("-", "−")), NAMED),
    "title lines.csv": (lines("Rig 4, second try", "Rate,50", "", HEADER, *ROWS), NAMED),
    "sep line.csv": (text("sep=;\n" + DECIMAL_COMMAS), NAMED),
    "units row.csv": (lines(HEADER, "s,m,m/s,N", *ROWS), NAMED),
    "milliseconds in the units row.csv": (
        lines(
            HEADER,
            "[ms],Meter,Meter je Sekunde,Newton",
            *FRAME.assign(t=MILLISECONDS).to_csv(index=False).split()[1:],
        ),
        NAMED,
    ),
    "units of one.csv": (lines(HEADER, "s,1,1,1", *ROWS), NAMED),
    "units and types.csv": (lines(HEADER, "s,m,m/s,N", "double,double,double,double", *ROWS), NAMED),
    "remark under the names.csv": (lines(HEADER, "# the rig was cold at the start", *ROWS), NAMED),
    "remark above the names.csv": (
        lines("# position and speed over time", "clock,x1,x2,u", *ROWS),
        NAMED | {"time": "clock"},
    ),
    "numbers as a title.csv": (lines("2024,3,1,12", HEADER, *ROWS), NAMED),
    "repeated header.csv": (lines(HEADER, *ROWS[:9], HEADER, *ROWS[9:]), NAMED),
    "rows closed by semicolons.csv": (text(CSV.replace("\n", ";;\n")), NAMED),
    "whole rows in quotes.csv": (lines(*(f'"{row}"' for row in [HEADER, *ROWS])), NAMED),
    "group row.csv": (lines("clock,state,state,input", HEADER, *ROWS), NAMED),
    "units in names.csv": (lines("t (s),x1 [m],x2 [m/s],u [N]", *ROWS), NAMED),
    "units in spaced names.txt": (lines("t [s] x1 [m] x2 u", *(r.replace(",", " ") for r in ROWS)), NAMED),
    "hash header.txt": (lambda path: np.savetxt(path, MATRIX, header="Rig 4\nt x1 x2 u"), NAMED),
    "hash header over commas.csv": (lines("# t x1 x2 u", *ROWS), NAMED),
    "hash header with commas.txt": (lambda path: np.savetxt(path, MATRIX, header="t, x1, x2, u"), NAMED),
    "comment among the rows.csv": (lines(HEADER, *ROWS[:9], "# gain changed", *ROWS[9:]), NAMED),
    "footer.csv": (lines(HEADER, *ROWS, "End of log"), NAMED),
    "empty rows.csv": (lines(HEADER, "", *ROWS[:9], ",,,", "  ", *ROWS[9:], ",,,", ""), NAMED),
    "case and spaces.csv": (lines(" T , X1,X2 , U", *ROWS), NAMED),
    "repeated stamp.csv": (lines(HEADER, *ROWS[:10], *ROWS[9:]), NAMED),
    "text column.csv": (table(FRAME.assign(mode="on, 3 of 4")), NAMED),
    "pandas index.csv": (FRAME.to_csv, NAMED),
    "pandas default header.csv": (table(pd.DataFrame(MATRIX)), NUMBERED),
    "no header.csv": (lines(*ROWS), NUMBERED),
    "signals in rows.csv": (lambda path: np.savetxt(path, MATRIX.T, delimiter=","), NUMBERED),
    "named signals in rows.csv": (lambda path: FRAME.T.to_csv(path, header=False), NAMED),
    "stated time unit.csv": (table(FRAME.assign(t=MILLISECONDS)), NAMED | {"time_unit": "ms"}),
    "time unit in the name.csv": (
        table(FRAME.assign(t=MILLISECONDS), header=["time_ms", *SIGNALS]),
        OWN_TIME,
    ),
    "epoch nanoseconds.csv": (table(FRAME.assign(t=EPOCH_NANOSECONDS)), NAMED | {"time_unit": "ns"}),
    "date-times.csv": (table(FRAME.assign(t=DATES)), NAMED),
    "date-times with a zone.csv": (table(FRAME.assign(t=DATES.tz_localize("Etc/GMT-2"))), NAMED),
    "day first.csv": (table(FRAME.assign(t=DATES.strftime("%d/%m/%Y %H:%M:%S.%f"))), NAMED),
    "month first.csv": (table(FRAME.assign(t=DATES.strftime("%m/%d/%Y %H:%M:%S.%f"))), NAMED),
    "time of day.csv": (table(FRAME.assign(t=DATES.strftime("%H:%M:%S.%f"))), NAMED),
    "twelve hours.csv": (table(FRAME.assign(t=DATES.strftime("%m/%d/%Y %I:%M:%S.%f %p"))), NAMED),
    "month names.csv": (table(FRAME.assign(t=DATES.strftime("%d-%b-%Y %H:%M:%S.%f"))), NAMED),
    "compact date-times.csv": (table(FRAME.assign(t=DATES.strftime("%Y%m%dT%H%M%S.%f"))), NAMED),
    "minutes and seconds.csv": (table(FRAME.assign(t=DATES.strftime("%M:%S.%f"))), NAMED),
    "timetable.txt": (table(FRAME.assign(t=[f"{t} sec" for t in T]), sep="\t"), NAMED),
    "milliseconds in each cell.csv": (table(FRAME.assign(t=[f"{t} ms" for t in MILLISECONDS])), NAMED),
    "settings for each channel.lvm": (
        lines("Unit,V,V,V", "X0,0,0,0", "Delta_X,0.02,0.02,0.02", "***End***,,,", "X_Value,x1,x2,u", *ROWS),
        NAMED | {"time": "X_Value"},
    ),
    "sample period.csv": (table(FRAME.drop(columns="t")), OWN_TIME | {"sample_period": STEP}),
    "clean.xlsx": (sheets(log=FRAME), NAMED),
    "title.xlsx": (titled_sheet, NAMED),
    "after a sheet of notes.xlsx": (sheets(notes=pd.DataFrame({"gain": [1, 2]}), log=FRAME), NAMED),
    "chosen sheet.xlsx": (sheets(other=2 * FRAME, log=FRAME), NAMED | {"sheet": "Log"}),
    "date-times.xlsx": (sheets(log=FRAME.assign(t=DATES)), NAMED),
    "clean.parquet": (FRAME.to_parquet, NAMED),
    "date index.parquet": (FRAME.drop(columns="t").set_index(DATES).to_parquet, OWN_TIME),
    "vector cells.parquet": (pd.DataFrame({"t": T, "x": list(X), "u": list(U)}).to_parquet, WHOLE),
    "clean.npz": (lambda path: np.savez(path, t=T, x=X, u=U), WHOLE),
    "time last.npz": (lambda path: np.savez_compressed(path, t=T, x=X.T, u=U.T), WHOLE),
    "batch of one.npz": (lambda path: np.savez(path, t=T, x=X[None], u=U[None]), WHOLE),
    "columns.npy": (lambda path: np.save(path, MATRIX), NUMBERED),
    "rows.npy": (lambda path: np.save(path, MATRIX.T), INDEXED),
    "records.npy": (lambda path: np.save(path, FRAME.to_records(index=False)), NAMED),
    "version 4.mat": (mat({"t": T, "x": X, "u": U}, format="4"), WHOLE),
    "version 7.mat": (mat({"t": T, "x": X, "u": U}, do_compression=True), WHOLE),
    "version 7.3.mat": (mat73({"t": T, "x": X, "u": U}), WHOLE),
    "ascii.mat": (lambda path: np.savetxt(path, MATRIX), NUMBERED),
    "rows, 1,5.mat": (mat({"data": MATRIX.T}), INDEXED),
    "nested.mat": (mat({"log": {"t": T, "in": {"u": U}, "x": X}}), {"states": "log.x", "inputs": "log.in.u"}),
    "simulink.mat": (mat(SCOPES), WHOLE),
    "simulink by name as time.mat": (mat(SCOPES), WHOLE | {"time": "x"}),
    "simulink by path.mat": (
        mat(SCOPES),
        {"time": "x.time", "states": "x.signals.values", "inputs": "u.signals.values"},
    ),
    "simulink groups.mat": (mat(GROUPS), WHOLE),
    "simulink labels.mat": (mat(GROUPS), {"states": ["x.position", "x[1]"], "inputs": "force"}),
    "simulink matrix signal.mat": (mat(SCOPES | {"x": simulink(state=X.T[:, None])}), WHOLE),
    "simulink 7.3.mat": (mat73(GROUPS), {"states": ["x.position", "x.speed"], "inputs": "u"}),
    "clean.h5": (hdf5({"t": T, "x": X, "u": U}), WHOLE),
    "groups.hdf5": (hdf5({"log/time": T, "log/x": X.T, "log/u": U}), {"states": "/log/x", "inputs": "log.u"}),
    "compound.h5": (hdf5({"log": FRAME.to_records(index=False)}), NAMED),
    "columns.json": (as_json(FRAME.to_dict("list")), NAMED),
    "records.json": (as_json(FRAME.to_dict("records")), NAMED),
    "wrapped records.json": (as_json({"rig": 4, "samples": FRAME.to_dict("records")}), NAMED),
    "pandas columns.json": (as_json(FRAME.to_dict()), NAMED),
    "pandas split.json": (as_json(FRAME.to_dict("split")), NAMED),
    "pandas split by time.json": (as_json(FRAME.set_index("t").to_dict("split")), NAMED | {"time": "index"}),
    "rows under a header.json": (as_json([list(FRAME), *MATRIX.tolist()]), NAMED),
    "lines.jsonl": (lines(*map(json.dumps, FRAME.to_dict("records"))), NAMED),
    "vectors.json": (as_json([{"t": t, "x": [a, b], "u": u} for t, a, b, u in MATRIX.tolist()]), WHOLE),
    "own stamps.json": (as_json({k: {"t": T.tolist(), "values": v} for k, v in SIGNALS.items()}), OWN_TIME),
    "own stamps by name.json": (as_json({k: {"t": T.tolist(), "v": v} for k, v in SIGNALS.items()}), NAMED),
    "own ts.json": (as_json({k: {"ts": T.tolist(), "v": v} for k, v in SIGNALS.items()}), OWN_TIME),
    "named signals.json": (
        as_json([{"name": k, "time": T.tolist(), "data": v} for k, v in SIGNALS.items()]),
        OWN_TIME,
    ),
    "pairs.json": (as_json({k: list(zip(T, v, strict=True)) for k, v in SIGNALS.items()}), OWN_TIME),
}


def assert_gives_the_true_cost(demos):
    result = fit(demos, g=B)
    assert result.ok
    np.testing.assert_allclose(result.Q_matrix, np.eye(2), rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_clean_run(name, tmp_path):
    write, selection = FORMS[name]
    write(tmp_path / name)
    demos = read_trajectories(tmp_path / name, **selection)
    assert len(demos) == 1
    assert not demos.held
    np.testing.assert_allclose(demos.t, T, rtol=0, atol=1e-12)
    # Workbooks are written with 16 digits; every other format keeps each bit.
    tolerance = 1e-15 if name.endswith(".xlsx") else 0
    np.testing.assert_allclose(np.hstack([demos.x, demos.u]), MATRIX[:, 1:], rtol=tolerance, atol=0)
    assert_gives_the_true_cost(demos)


@pytest.mark.parametrize(
    "frame",
    [FRAME, FRAME.set_index("t"), FRAME.drop(columns="t").set_index(DATES), FRAME.convert_dtypes()],
    ids=["columns", "time index", "date index", "nullable"],
)
def test_a_data_frame_gives_the_clean_run(frame):
    demos = read_trajectories(frame, **OWN_TIME)
    np.testing.assert_allclose(np.column_stack([demos.t, demos.x, demos.u]), MATRIX, rtol=0, atol=1e-12)
    assert_gives_the_true_cost(demos)


@pytest.mark.parametrize(
    "write",
    [
        lines(HEADER, *ROWS[:40], "0.8,,0.1,0.2", *ROWS[41:200], "4.0,0.1,#N/A,", *ROWS[201:]),
        lines(HEADER, *ROWS[:-1], ROWS[-1][:12]),
        lines(HEADER, *ROWS[:50], *ROWS[90:]),
        table(FRAME, float_format="%.6g"),
        table(FRAME, float_format="%.6f"),
        table(FRAME.astype("float32")),
        table(FRAME.assign(t=T + 1.7e9)),
    ],
    ids=["empty cells", "cut short", "pause", "six digits", "six decimals", "float32", "epoch seconds"],
)
def test_a_file_that_lost_samples_or_digits_gives_the_same_cost(write, tmp_path):
    write(tmp_path / "log.csv")
    assert_gives_the_true_cost(read_trajectories(tmp_path / "log.csv", **NAMED))
