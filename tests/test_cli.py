"""The `spca` command gives the library's answer, never a traceback, and never half a file."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from spca_nb import cli
from spca_nb.components.decomposition import decompose
from spca_nb.covariance.covariance import Covariance
from spca_nb.datasets import pitprops
from spca_nb.runtime.budget import Interrupted

FRAME = pd.DataFrame(
    np.random.default_rng(0).standard_normal((12, 5)).cumsum(axis=1), columns=["=cmd()", "Größe", "$c$", "d", "e"]
)


@pytest.fixture
def spca(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("data.csv")

    def spca(line):
        try:
            status = cli.main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return spca


def components(result):
    status, out, err = result
    assert status == 0, err
    return json.loads(out)["components"]


@pytest.mark.parametrize(
    ("flags", "sizes", "scale", "method"),
    [
        ("-k 2", [2], False, "auto"),
        ("-k 3 --components 2 --scale", [3, 3], True, "auto"),
        ("-k 3,1 --method sort --time-limit 60", [3, 1], False, "sort"),
    ],
)
def test_json_is_the_answer_of_the_library(spca, flags, sizes, scale, method):
    expected = decompose(Covariance.from_data(FRAME, scale=scale), sizes, method=method)
    assert components(spca(f"data.csv --json {flags}")) == [
        {
            "names": part.names,
            "loadings": pytest.approx(part.weights.tolist()),
            "variance": pytest.approx(part.variance),
            "upper_bound": pytest.approx(part.upper_bound),
            "optimal": part.optimal,
        }
        for part in expected
    ]


def test_every_format_and_orientation_gives_the_same_answer(spca):
    plain = FRAME.rename(columns={"=cmd()": "a"})
    plain.to_excel("data.xlsx")
    plain.T.to_csv("genes.tsv", sep="\t")
    plain.cov().to_csv("cov.csv")
    np.save("data.npy", plain.to_numpy())
    np.save("genes.npy", plain.to_numpy().T)
    expected = decompose(Covariance.from_data(plain, scale=True), 3)[0]
    for source in ("data.xlsx", "genes.tsv --transpose", "cov.csv --covariance", "data.npy", "genes.npy --transpose"):
        (found,) = components(spca(f"{source} -k 3 --scale --json"))
        assert found["loadings"] == pytest.approx(expected.weights.tolist()), source
        assert found["names"] == ([f"x{j}" for j in expected.support] if "npy" in source else expected.names)


@pytest.mark.parametrize("flag", ["--covariance", ""])
def test_pit_props(spca, flag):
    cov = pitprops()
    pd.DataFrame(cov.dense(), cov.names, cov.names).to_csv("props.csv", sep=";", decimal=",")
    status, out, err = spca(f"props.csv -k 5 {flag}")
    assert status == 0 and "variance 3.4061" in out and "proved optimal" in out
    assert ("symmetric" in err) == (not flag)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.csv -k 2", "absent.csv: No such file"),
        (". -k 2", "error: ."),
        ("data.csv -k 0", "-k must be"),
        ("data.csv -k 6", "only 5 variables"),
        ("data.csv -k two", "whole number"),
        ("data.csv -k 2,2 --components 3", "-k lists 2"),
        ("data.csv -k 2 --components 999999999999", "only 5 variables"),
        ("data.csv -k 2 --time-limit nan", "--time-limit must be"),
        ("data.csv -k 2 --method best", "invalid choice"),
        ("data.csv -k 2 --covariance", "12 × 5"),
        ("data.csv -k 2 --covariance --missing mean", "must be complete"),
        ("data.csv -k 2 --encoding martian", "--encoding"),
        ("data.csv -k 2 --header 99", "past the end"),
        ("data.csv -k 2 --output ./data.csv", "input file"),
        ("data.csv -k 2 --output data.csv --force", "input file"),
        ("data.csv -k 2 --output . --force", "a folder or a device"),
        ("data.csv -k 2 --output nowhere/out.csv", "not a folder"),
        ("data.csv -k 2 --output out.xlsx", "writes CSV"),
        ("data.csv -k 2 --output out.csv --plot out.bmp", ".png, .svg, .pdf"),
    ],
)
def test_a_bad_request_gets_a_message_and_changes_nothing(spca, line, message):
    before = Path("data.csv").read_bytes()
    status, out, err = spca(line)
    assert status == 2 and not out and message in err
    assert os.listdir() == ["data.csv"] and Path("data.csv").read_bytes() == before


def test_outputs_replace_only_earlier_outputs(spca):
    assert spca("data.csv -k 1 --output out.csv --plot out.png")[0] == 0
    assert spca("data.csv -k 5,2 --output out.csv --plot out.png")[0] == 0
    saved = pd.read_csv("out.csv", index_col=0)
    assert list(saved.index) == ["'=cmd()", *FRAME.columns[1:]]
    assert np.allclose(saved.T, decompose(FRAME, [5, 2]).loadings)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")

    Path("out.csv").write_text("other,work\n")
    Path("out.png").write_text("a photograph")
    for option in ("--output out.csv", "--plot out.png"):
        status, _, err = spca(f"data.csv -k 1 {option}")
        assert status == 2 and "--force" in err
    assert Path("out.csv").read_text() == "other,work\n" and Path("out.png").read_text() == "a photograph"


def test_force_replaces_other_files_and_keeps_their_permissions(spca):
    for path in (Path("out.csv"), Path("out.png")):
        path.write_text("other work")
        path.chmod(0o600)
    mode = Path("out.csv").stat().st_mode
    assert spca("data.csv -k 1 --output out.csv --plot out.png --force")[0] == 0
    assert Path("out.csv").read_text(encoding="utf-8-sig").startswith("variable,PC1")
    assert Path("out.png").read_bytes().startswith(b"\x89PNG") and Path("out.csv").stat().st_mode == mode


@pytest.mark.parametrize("half", ["lower", "lower, ragged", "lower, no header", "upper"])
@pytest.mark.parametrize("p", [3, 13])
def test_a_triangle_is_read_as_the_whole_matrix(spca, half, p):
    cov = pitprops().subset(np.arange(p))
    shown = np.tri(p, dtype=bool).T if half == "upper" else np.tri(p, dtype=bool)
    text = pd.DataFrame(cov.dense(), cov.names, cov.names).where(shown).to_csv(header="no header" not in half)
    Path("half.csv").write_text("\n".join(line.rstrip(",") for line in text.splitlines()) if "," in half else text)
    (found,), expected = components(spca("half.csv -k 3 --covariance --json")), decompose(cov, 3)[0]
    assert found["names"] == expected.names and found["variance"] == pytest.approx(expected.variance)


def test_a_full_disk_keeps_the_old_file_and_still_prints_the_answer(spca, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    spca("data.csv -k 1 --output out.csv")
    before = Path("out.csv").read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    status, out, err = spca("data.csv -k 2 --output out.csv")
    assert status == 2 and "out.csv: No space left" in err and "proved optimal" in out
    assert Path("out.csv").read_bytes() == before and sorted(os.listdir()) == ["data.csv", "out.csv"]


def test_ctrl_c_prints_the_best_so_far_and_writes_nothing(spca, monkeypatch):
    def interrupted(*arguments, **options):
        raise Interrupted(decompose(*arguments, **options))

    monkeypatch.setattr("spca_nb.command.execute.decompose", interrupted)
    status, out, err = spca("data.csv -k 2 --output out.csv")
    assert "No file was written" in err
    assert status == 130 and "2 of 5 variables" in out and os.listdir() == ["data.csv"]


def test_it_runs_on_an_ascii_terminal_with_no_extras(spca):
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['pandas', 'matplotlib', 'sklearn', 'dask', 'openpyxl']));"
        "from spca_nb.cli import main; sys.exit(main())"
    )
    environment = os.environ | {"PYTHONIOENCODING": "ascii", "PYTHONPATH": str(Path(cli.__file__).parents[1])}
    command = [sys.executable, "-c", script, "data.csv", "-k", "5"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and r"Gr\xf6\xdfe" in done.stdout, done.stderr
    done = subprocess.run([*command, "--plot", "out.png"], env=environment, capture_output=True, text=True)
    assert done.returncode == 2 and "spca_nb[plot]" in done.stderr and "Traceback" not in done.stderr
