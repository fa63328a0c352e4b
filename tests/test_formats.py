"""Each format gives the table that was saved in it, however it is packed, and sparse ones stay sparse."""

import bz2
import gzip
import io
import json
import lzma
import os
import pickle
import shutil
import sys
import tarfile
import threading
import traceback
import zipfile

import anndata
import h5py
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import scipy.io
import scipy.sparse
import xlwt

from spca_nb.files.reading import LIMITS
from spca_nb.runtime.checks import is_sparse
from tools.tables import COUNTS, FRAME, NAMES, assert_holds, read

BATCH = ["a", "b", "c"] * 4
CELLS = [f"AAC{i}-1" for i in range(12)]
MIXED = FRAME.assign(site=BATCH, day=pd.date_range("2024-01-01", periods=12))
GENES = COUNTS.set_axis([f"s{i}" for i in range(12)]).T


def tabbed(frame, **options):
    return frame.to_csv(sep="\t", lineterminator="\n", **options)


def opened(write):
    """For writers that would add a suffix to a name."""

    def save(path):
        with path.open("wb") as file:
            write(file)

    return save


def text(content, encoding="utf-8"):
    return lambda path: path.write_bytes(content.encode(encoding))


def xls(path):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for i, row in enumerate([NAMES, *FRAME.to_numpy().tolist()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
        sheet.write(i, 5, 45000 + i if i else "seen", xlwt.easyxf(num_format_str="YYYY-MM-DD"))
    book.add_sheet("notes").write(0, 0, "From the field book")
    book.save(str(path))


def h5ad(matrix):
    def save(path):
        obs = pd.DataFrame({"batch": pd.Categorical([3, 1, 2] * 4)}, index=pd.Index(CELLS, dtype=object))
        var = pd.DataFrame(index=pd.Index(NAMES, dtype=object))
        anndata.AnnData(matrix, obs, var, layers={"logs": FRAME.to_numpy()}).write_h5ad(path)

    return save


def cell_ranger(version):
    def save(path):
        matrix = scipy.sparse.csc_array(GENES.to_numpy())
        with h5py.File(path, "w") as file:
            group = file.create_group("matrix" if version == 3 else "mm10")
            for name in ("data", "indices", "indptr", "shape"):
                group[name] = getattr(matrix, name)
            group["barcodes"] = np.array(CELLS, "S")
            group["features/name" if version == 3 else "gene_names"] = np.array(NAMES, "S")

    return save


def matlab_73(sparse):
    def save(path):
        with h5py.File(path, "w", userblock_size=512) as file:
            if sparse:
                matrix, group = scipy.sparse.csc_array(COUNTS.to_numpy(float)), file.create_group("X")
                group["data"], group["ir"], group["jc"] = (
                    matrix.data,
                    *(one.astype("u8") for one in (matrix.indices, matrix.indptr)),
                )
                group.attrs["MATLAB_sparse"] = np.uint64(12)
            else:
                file["study/X"] = COUNTS.to_numpy(float).T
            for name in NAMES:
                file[f"#refs#/{name}"] = np.array([[ord(letter)] for letter in name], "u2")
                file[f"#refs#/{name}"].attrs["MATLAB_class"] = np.bytes_("char")
            file["names"] = np.array([[file[f"#refs#/{name}"].ref for name in NAMES]], h5py.ref_dtype)
            file["names"].attrs["MATLAB_class"] = np.bytes_("cell")

    return save


def qualtrics(with_ids=True):
    own = {"StartDate": "2024-03-01", "Progress": 100, "Duration (in seconds)": range(300, 312), "Finished": 1}
    frame = pd.DataFrame(own | {"ResponseId": CELLS, "LocationLatitude": 51.5}).join(COUNTS)
    frame = frame.assign(**{"Q9_Page Submit": 12.5, "Q_RecaptchaScore": 0.9, "SC0": range(12)})
    ids = ["startDate", "progress", "duration", "finished", "_recordId", "locationLatitude"]
    ids += [*(f"QID{j}_1" for j in range(5)), "QID9_PAGE_SUBMIT", "Q_RecaptchaScore", "SC_0a"]
    top = [[f"From 1, 2, 3\nto 4, 5, 6: {name}?" if name in NAMES else name for name in frame]]
    top += [[json.dumps({"ImportId": one}) for one in ids]] * with_ids
    return pd.concat([pd.DataFrame(top, columns=frame.columns), frame])


ARFF = "% notes\n\n@RELATION 'a set'\n@attribute who string\n" + "".join(
    f"@ATTRIBUTE '{name}'\tREAL\n" for name in NAMES
)
ARFF += '@attribute seen date "yyyy-MM-dd"\n@attribute outcome{10, 20}\n@DATA\n'
ARFF_DENSE = ARFF + "".join(
    f"'it\\'s, 5%', {', '.join(map(str, row))},2024-01-01,20 % ok\n" for row in COUNTS.to_numpy()
)
ARFF_SPARSE = ARFF + "".join(
    "{" + ", ".join(f"{j} {value}" for j, value in enumerate(row, 1) if value) + "}\n" for row in COUNTS.to_numpy()
)
GCT_12 = "#1.2\t\t\n5\t12\t\n" + tabbed(
    GENES.assign(Description=range(5)).iloc[:, [-1, *range(12)]], index_label="Name"
)
GCT_13 = "#1.3\n5\t12\t2\t1\n" + tabbed(GENES[:0], index_label="id").replace("id\t", "id\tabout\tsize\t")
GCT_13 += "\t".join(["batch", "na", "na", *BATCH]) + "\n"
GCT_13 += "".join(line.replace("\t", '\t"5 prime\t900\t', 1) for line in tabbed(GENES, header=False).splitlines(True))
GEO = '!Series_title\t"A 5" disc"\n' + '!Series_summary\t"In 1 of 2, 3 of 4"\n' * 300
GEO += "\t".join(["!Sample_characteristics_ch1", *(f'"batch: {one}"' for one in BATCH)])
GEO += f"\n!series_matrix_table_begin\n{tabbed(GENES, index_label='ID_REF', quoting=2)}!series_matrix_table_end\n"
PLACES = pd.DataFrame({"Chr": [1, 2, "X", "3;3", 4], "Start": 7, "End": "90;99", "Strand": "+", "Length": 870}, NAMES)
FEATURE_COUNTS = '# Program:featureCounts v2; Command:"featureCounts" "-T" "4" "-Q" "10"\n'
FEATURE_COUNTS += tabbed(PLACES.assign(gene_name=list("ABCDE")).join(GENES), index_label="Geneid")
ORANGE = "\t".join([*NAMES, "batch", "kind"]) + "\n" + "continuous\t" * 6 + "0 1\n{}\n"
ORANGE += tabbed(COUNTS.assign(batch=100, kind=1), header=False, index=False)
ORANGE = ORANGE.format("unit=m" + "\t" * 5 + "meta\tclass")

SAVED = {  # a writer, and the table that it saves
    "csv": (text(FRAME.to_csv()), FRAME),
    "xlsx": (opened(MIXED.to_excel), FRAME),
    "xls": (xls, FRAME),
    "parquet": (MIXED.assign(ok=True, kind=pd.Categorical([1, 2] * 6)).set_axis(range(90, 6, -7)).to_parquet, FRAME),
    "feather": (MIXED.to_feather, FRAME),
    "spss": (lambda path: pyreadstat.write_sav(MIXED, str(path)), FRAME),
    "spss, compressed": (lambda path: pyreadstat.write_sav(MIXED, str(path), compress=True), FRAME),
    "stata 114": (lambda path: MIXED.to_stata(path, version=114), FRAME),
    "stata 118": (lambda path: MIXED.to_stata(path, version=118), FRAME),
    "sas transport": (lambda path: pyreadstat.write_xport(COUNTS, str(path)), COUNTS),
    "npy, unnamed": (opened(lambda file: np.save(file, FRAME)), FRAME),
    "npz": (opened(lambda file: np.savez_compressed(file, X=FRAME, y=np.arange(12), names=NAMES)), FRAME),
    "npz, sparse, unnamed": (opened(lambda file: scipy.sparse.save_npz(file, scipy.sparse.coo_array(COUNTS))), COUNTS),
    "mat": (opened(lambda file: scipy.io.savemat(file, {"X": FRAME.to_numpy(), "n": 3, "names": NAMES})), FRAME),
    "mat 4, unnamed": (opened(lambda file: scipy.io.savemat(file, {"X": FRAME.to_numpy()}, format="4")), FRAME),
    "mat, sparse, unnamed": (
        opened(lambda file: scipy.io.savemat(file, {"X": scipy.sparse.csc_array(COUNTS * 1.0)}, do_compression=True)),
        COUNTS,
    ),
    "mat 7.3": (matlab_73(False), COUNTS),
    "mat 7.3, sparse": (matlab_73(True), COUNTS),
    "h5ad": (h5ad(COUNTS.to_numpy("f4")), COUNTS),
    "h5ad, sparse rows": (h5ad(scipy.sparse.csr_matrix(COUNTS)), COUNTS),
    "h5ad, sparse columns": (h5ad(scipy.sparse.csc_matrix(COUNTS)), COUNTS),
    "10x h5 2, sparse": (cell_ranger(2), COUNTS),
    "10x h5 3, sparse, transposed": (cell_ranger(3), COUNTS),
    "mtx, sparse, unnamed": (opened(lambda file: scipy.io.mmwrite(file, scipy.sparse.coo_array(COUNTS))), COUNTS),
    "mtx, unnamed": (opened(lambda file: scipy.io.mmwrite(file, FRAME.to_numpy())), FRAME),
    "arff": (text(ARFF_DENSE), COUNTS),
    "arff, sparse": (text(ARFF_SPARSE.replace("\n", "\r\n"), "utf-8-sig"), COUNTS),
    "gct 1.2, transposed": (text(GCT_12), COUNTS),
    "gct 1.2 as csv, transposed": (text(GCT_12.replace("\t", ",")), COUNTS),
    "gct 1.3, transposed": (text(GCT_13, "utf-16"), COUNTS),
    "geo, transposed": (text(GEO), COUNTS),
    "featurecounts, transposed": (text(FEATURE_COUNTS), COUNTS),
    "orange": (text(ORANGE), COUNTS),
    "qualtrics": (text(qualtrics().to_csv(index=False)), COUNTS),
    "qualtrics tsv": (text(tabbed(qualtrics(), index=False), "utf-16"), COUNTS),
    "qualtrics xlsx": (opened(lambda file: qualtrics(with_ids=False).to_excel(file, index=False)), COUNTS),
}


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


PACKINGS = [bytes, gzip.compress, bz2.compress, lzma.compress, lambda data: zipped(README="Hello", data=data)]


@pytest.fixture
def saved(tmp_path):
    def saved(case):
        SAVED[case][0](path := tmp_path / "table")
        return path

    return saved


@pytest.mark.parametrize("case", SAVED)
def test_every_format_gives_its_table_in_every_packing(saved, case):
    path = saved(case)
    content = path.read_bytes()
    for pack in PACKINGS:
        path.write_bytes(pack(content))
        samples, _ = read(path, *["--transpose"] * ("transposed" in case))
        assert_holds(samples, SAVED[case][1], named="unnamed" not in case)
        assert is_sparse(samples.values) == ("sparse" in case)


@pytest.mark.parametrize("case", SAVED)
def test_every_format_is_held_to_the_limits(saved, monkeypatch, case):
    path = saved(case)
    for unit in ("cells", "numbers"):
        monkeypatch.setitem(LIMITS, unit, 20)
    with pytest.raises(ValueError, match=r"more than 20 .*, which is the limit"):
        read(path)


@pytest.mark.parametrize(
    "case",
    [
        case
        for case in SAVED
        if case.startswith(("gct", "geo")) or not case.startswith(("csv", "arff", "feat", "orange", "qual", "sas"))
    ],
)
def test_a_file_that_is_cut_short_is_refused(saved, case):
    path = saved(case)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError):
        read(path)


@pytest.mark.parametrize(
    ("case", "module", "extra"),
    [
        ("xls", "xlrd", "excel"),
        ("parquet", "pyarrow.parquet", "parquet"),
        ("spss", "pyreadstat", "stats"),
        ("h5ad", "h5py", "hdf5"),
    ],
)
def test_a_missing_library_is_named_with_its_extra(saved, monkeypatch, case, module, extra):
    path = saved(case)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"spca_nb\[{extra}\]"):
        read(path)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("prefix", ["", "GSM1_liver_"])
def test_a_10x_folder_has_genes_as_variables(tmp_path, version, prefix):
    (folder := tmp_path / "run" / "mm10").mkdir(parents=True)
    rows = GENES.to_numpy() if version == 2 else np.vstack([GENES, np.arange(12) * 900])
    scipy.io.mmwrite(matrix := io.BytesIO(), scipy.sparse.coo_array(rows))
    genes = "".join(f"ENS{name}\t{name}" + "\tGene Expression" * (version == 3) + "\n" for name in NAMES)
    files = {"matrix.mtx": matrix.getvalue(), "barcodes.tsv": "\n".join(CELLS).encode()}
    files["genes.tsv" if version == 2 else "features.tsv"] = (
        genes + "T\tCD3\tAntibody Capture\n" * (version == 3)
    ).encode()
    for name, content in files.items():
        suffix, pack = ("", bytes) if version == 2 else (".gz", gzip.compress)
        (folder / f"{prefix}{name}{suffix}").write_bytes(pack(content))
    archives = [tmp_path / shutil.make_archive(tmp_path / "packed", kind, folder.parent) for kind in ("zip", "gztar")]
    for path in [folder, folder.parent, next(folder.glob("*.mtx*")), *archives]:
        for flags in ([], ["--transpose"]):
            samples, _ = read(path, *flags)
            assert_holds(samples, COUNTS)
            assert is_sparse(samples.values) and samples.sample_names == CELLS
    next(folder.glob("*barcodes*")).write_text("one\n")
    with pytest.raises(ValueError, match="12 rows, but there are 1 names"):
        read(folder)


def test_declared_missing_values_are_gaps(tmp_path):
    coded, path = COUNTS.astype(float), tmp_path / "survey"
    coded.iloc[3, 1], coded.iloc[5, 2] = 50, 61
    pyreadstat.write_sav(coded, str(path), missing_ranges={"beta": [50], "gamma": [{"lo": 60, "hi": 70}]})
    assert_holds(read(path, "--missing", "drop")[0], COUNTS.drop([3, 5]))
    coded = COUNTS.astype(object)
    coded.iloc[3, 1] = "a"
    pyreadstat.write_dta(coded, str(path), missing_user_values={"beta": ["a"]})
    assert_holds(read(path, "--missing", "drop")[0], COUNTS.drop([3]))
    with pytest.raises(ValueError, match=r"Row 4, column 2 \('beta'\) is empty.*--missing"):
        read(path)


@pytest.mark.parametrize("case", ["h5ad, sparse rows", "gct 1.3, transposed", "geo, transposed"])
def test_annotations_of_the_samples_are_covariates(saved, case):
    samples, notes = read(saved(case), "--adjust", "batch", *["--transpose"] * ("transposed" in case))
    assert pd.factorize(samples.facts.covariates["batch"])[0].tolist() == [0, 1, 2] * 4 and "3 categories" in notes
    assert_holds(samples, COUNTS)


def test_sheet_chooses_among_the_tables_of_a_file(saved, tmp_path):
    assert_holds(read(saved("h5ad"), "--sheet", "logs")[0], FRAME)
    np.savez(tmp_path / "two.npz", one=FRAME, two=COUNTS)
    scipy.io.savemat(tmp_path / "two.mat", {"one": FRAME.to_numpy(), "two": COUNTS.to_numpy()})
    (tmp_path / "two.zip").write_bytes(zipped(one=FRAME.to_csv(), two=COUNTS.to_csv()))
    for path in tmp_path.glob("two.*"):
        with pytest.raises(ValueError, match="--sheet: 'one', 'two'"):
            read(path)
        assert_holds(read(path, "--sheet", "two")[0], COUNTS, named=path.suffix == ".zip")


def test_gaps_in_a_sparse_table_leave_it_sparse(tmp_path):
    gappy = COUNTS.astype(float)
    gappy.iloc[4, 2] = np.nan
    scipy.sparse.save_npz(path := tmp_path / "gappy.npz", scipy.sparse.csr_array(gappy.to_numpy().T))
    with pytest.raises(ValueError, match="Row 3, column 5"):
        read(path, "--transpose")
    samples, _ = read(path, "--transpose", "--missing", "drop")
    assert is_sparse(samples.values)
    assert_holds(samples, COUNTS.drop([4]), named=False)


def test_a_sparse_matrix_with_faulty_indices_is_refused(tmp_path):
    np.savez(path := tmp_path / "bad.npz", format="csr", shape=[2, 2], data=[1, 2], indices=[0, 99], indptr=[0, 1, 2])
    with pytest.raises(ValueError, match=r"not a readable \.npz"):
        read(path)


class Marker:
    """Leaves a folder behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([[Marker(tmp_path / "loaded"), 1], [2, 3]])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", X=objects)
    np.savez(tmp_path / "a.sparse.npz", format="csr", shape=[2, 2], data=objects[0], indices=[0, 1], indptr=[0, 1, 2])
    (tmp_path / "a.pkl.gz").write_bytes(gzip.compress(pickle.dumps(objects)))
    for path in tmp_path.glob("a.*"):
        with pytest.raises(ValueError, match=r"(?i)pickle|Python objects"):
            read(path)
    assert not (tmp_path / "loaded").exists()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_unpacking_stops_at_the_limit(tmp_path, monkeypatch, pack):
    """What follows the first megabytes is damaged, so reading on would give another error."""
    monkeypatch.setitem(LIMITS, "bytes of text", 1000)
    np.lib.format.write_array_header_1_0(
        npy := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    )
    for start in (b"a,b\n", npy.getvalue(), b"%%MatrixMarket matrix coordinate real general\n90000 90000 900000000\n"):
        (path := tmp_path / "large").write_bytes(pack(start + b"1,2\n" * 10**5) + pack(b"3,4\n" * 100)[:-9])
        with pytest.raises(ValueError, match="which is the limit"):
            read(path)


def test_an_archive_writes_nothing_outside_the_scratch_folder(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    content, member = FRAME.to_csv().encode(), tarfile.TarInfo("../../../table.csv")
    member.size = len(content)
    with tarfile.open(path := tmp_path / "table.tar.gz", "w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    assert_holds(read(path)[0], FRAME)
    assert sorted(tmp_path.rglob("*")) == [scratch, path]


@pytest.mark.skipif(sys.platform == "win32", reason="has no named pipes")
def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_bytes, args=[gzip.compress(FRAME.to_csv().encode())], daemon=True).start()
    assert_holds(read(path)[0], FRAME)


def test_an_option_that_a_format_cannot_honour_is_refused(saved):
    with pytest.raises(ValueError, match="--rows is for plain text"):
        read(saved("parquet"), "--rows", "2:5")


ROUNDS = 100
FUZZED = [case for case in SAVED if case.startswith(("csv", "arff", "gct", "geo", "featurec", "orange", "qualtrics"))]
SCRAPS = [*"\t,;\n\r\"'{}#!%?@ -.0", "", "1e999", "nan", "-99", "9" * 30, "é", "\0", "\n\n", "²", "٣", "x" * 70, "# "]
FLAGS = [
    ["--transpose"],
    ["--missing", "mean"],
    ["--missing", "drop"],
    ["--covariance"],
    ["--describe"],
    ["--keep", "*a"],
]
FLAGS += [
    ["--header", "2"],
    ["--header", "0"],
    ["--rows", "2:9"],
    ["--adjust", "batch"],
    ["--weights", "beta"],
    ["--na", "0"],
]


def mutated(content, rng):
    for _ in range(rng.integers(1, 4)):
        lines, at = content.splitlines(True) or [""], int(len(content) * rng.random() ** 2)
        i, j = rng.integers(len(lines), size=2)
        content = [
            content[:at] + SCRAPS[rng.integers(len(SCRAPS))] + content[at + rng.integers(0, 6) :],
            content.replace(content[at : at + rng.integers(1, 3)] or "1", SCRAPS[rng.integers(len(SCRAPS))]),
            "".join([*lines[:i], lines[j], *lines[i:]]),
            "".join([*lines[:i], *lines[i + 1 + j % 3 :]]),
            content[:at],
        ][rng.choice(5, p=[0.45, 0.1, 0.15, 0.2, 0.1])]
    return content


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", [*(case for case in FUZZED if "xlsx" not in case), "stacked", "commented"])
def test_a_mutated_file_ends_in_an_answer_or_a_clear_error(saved, tmp_path, case):
    plain = {
        "stacked": f"Title\n{FRAME.to_csv()}\nMore\n{COUNTS.to_csv()}",
        "commented": "# run\n# " + FRAME.to_csv(sep=" ", index=False),
    }
    data = plain[case].encode() if case in plain else saved(case).read_bytes()
    content = data.decode("utf-16" if data[:2] == b"\xff\xfe" else "utf-8-sig").replace(GEO.splitlines(True)[1], "")
    rng, path, outcomes = np.random.default_rng(0), tmp_path / "mutated", set()
    for _ in range(ROUNDS):
        path.write_bytes(mutated(content, rng).encode())
        flags = [flag for at in rng.choice(len(FLAGS), rng.integers(3)) for flag in FLAGS[at]]
        try:
            samples, _ = read(path, *flags)
        except ValueError as error:
            assert_is_ours(error)
            outcomes.add("error")
        else:
            assert samples.values.shape == (len(samples.sample_names), len(samples.names))
            outcomes.add("answer")
    assert outcomes == {"answer", "error"}


def assert_is_ours(error):
    """A message of ours is a sentence, and was raised by one of our own lines."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    assert "spca_nb" in last.filename and last.line.startswith("raise") and str(error).endswith("."), error
