"""Adjacency matrices in text, in workbooks and in the Matrix Market format."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import jaxsync as js
from jaxsync.io import options, unpacking

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Directed, with unequal weights; the first and the last node are alone.
A = np.zeros((8, 8))
A[[1, 2, 3, 4, 5, 6, 1], [2, 3, 4, 5, 6, 1, 4]] = 1.5, 2, 0.25, 1, 3, 12, 1e-5
NAMES = ["Ann Lee", "Bob", "Zoë", "node1", "node2", "u", "v", "7 b"]
TABLE, GAPS = pd.DataFrame(A, NAMES, NAMES), pd.DataFrame(np.where(A, A, np.nan), NAMES, NAMES)
IDS = [101, 7, 30, 44, 5, 62, 9, 80]


def bare(table, **keywords):
    return table.to_csv(header=False, index=False, **keywords)


def as_r(table):
    return table.to_csv(sep=" ", quoting=2, index_label=False)


LAYOUTS = {
    "bare": (bare(TABLE), None),
    "savetxt": (bare(TABLE, sep=" ", float_format="%.18e"), None),
    "matlab -ascii": ("   " + bare(TABLE, sep=" ", float_format="%.7e").replace(" ", "   "), None),
    "tabs": (bare(TABLE, sep="\t"), None),
    "decimal commas": (bare(TABLE, sep=" ", decimal=","), None),
    "trailing separators": (bare(TABLE).replace("\n", ",\n") + ",,,,,,,,\n", None),
    "gaps": (bare(GAPS), None),
    "gaps and tabs": (bare(GAPS, sep="\t"), None),
    "title": ("Weights of the network in May\n\n" + bare(TABLE, sep=" "), None),
    "title and gaps": ("Weights,,,,,,,\n,,,,,,,\n" + bare(GAPS), None),
    "both": (TABLE.to_csv(), NAMES),
    "corner": (TABLE.rename_axis("node").to_csv(), NAMES),
    "shuffled": (TABLE[NAMES[::-1]].to_csv(), NAMES),
    "european": (GAPS.to_csv(sep=";", decimal=",").encode("utf-16"), NAMES),
    "top": (TABLE.to_csv(index=False), NAMES),
    "top and gaps": (GAPS.to_csv(index=False), NAMES),
    "side": (TABLE.to_csv(header=False), NAMES),
    "side and gaps": (GAPS.to_csv(header=False), NAMES),
    "commented": ("# " + ",".join(NAMES) + "\n" + bare(TABLE), NAMES),
    "R": (as_r(TABLE), NAMES),
    "R, rewritten": (as_r(pd.DataFrame(A, IDS, [f"X{k}" for k in IDS])), IDS),
    "R, unnamed": (
        pd.DataFrame(A, range(1, 9), [f"V{k + 1}" for k in range(8)]).to_csv(),
        [1, 2, 3, 4, 5, 6, 7, 8],
    ),
    "pandas": (pd.DataFrame(A).to_csv(), list(range(8))),
    "pandas, top": (pd.DataFrame(A).to_csv(index=False), list(range(8))),
    "pandas, named top": (pd.DataFrame(A, columns=NAMES).to_csv(), NAMES),
    "ids": (pd.DataFrame(A, IDS, IDS).to_csv(), IDS),
    "ids and gaps": (pd.DataFrame(GAPS.values, IDS, IDS).to_csv(), IDS),
    "sheet": (
        "Study 4,,,\n,,,\n"
        + "".join(f",{s}\n" for s in GAPS.to_csv().splitlines())
        + "\nSource: own data\n",
        NAMES,
    ),
    "sources in rows": (TABLE.T.rename_axis("from\\to").to_csv(), NAMES),
    "totals": (
        TABLE.assign(Total=A.sum(1))
        .pipe(lambda t: pd.concat([t, t.sum().to_frame("Total").T]))
        .to_csv(),
        NAMES,
    ),
}


@pytest.mark.parametrize("contents, labels", LAYOUTS.values(), ids=LAYOUTS)
def test_a_matrix_as_people_save_it(read, contents, labels):
    net = read(contents)
    np.testing.assert_array_equal(net.adjacency(), A)
    assert net.labels == (labels and tuple(labels))
    assert "A[i, j] is the edge from j to i" in str(net.summary())
    with pytest.raises(ValueError, match="matrix of"):
        read(contents, columns="i j w")


@pytest.mark.parametrize("n", range(2, 10))
def test_a_ring_of_any_size_is_a_matrix(read, n):
    ring = np.maximum(np.roll(np.eye(n, dtype=int), 1, 0), np.roll(np.eye(n, dtype=int), -1, 0))
    names = [f"node{k + 1}" for k in range(n)]
    for text in (bare(pd.DataFrame(ring)), pd.DataFrame(ring > 0, names, names).to_csv()):
        np.testing.assert_array_equal(read(text).adjacency(), ring)


def test_a_small_file_that_could_be_either_is_asked_about(read):
    text = "0 1 2\n2 0 1\n1 2 0\n"
    with pytest.raises(ValueError, match=r'could be a matrix or a list.*columns="matrix"'):
        read(text)
    assert read(text, columns="matrix").adjacency()[0, 2] == 2
    assert read(text, columns="t i j").period == 3
    assert read("0 1\n1 2\n").n == read(",source,target\n0,0,1\n1,1,2\n").n == 3
    with pytest.raises(ValueError, match="names or weights"):
        read(",1,2\n1,,3\n2,3,\n")


def test_direction(read):
    np.testing.assert_array_equal(read(bare(TABLE), transpose=True).adjacency(), A.T)
    np.testing.assert_array_equal(js.read_network(A, transpose=True).adjacency(), A.T)
    half = ",a,b,c\na,,,\nb,1,,\nc,0,2,\n"
    with pytest.warns(UserWarning, match="one triangle"):
        assert read(half).budget == 3
    assert read(half, directed=False).budget == 6
    with pytest.raises(ValueError, match="does not apply"):
        read("a b\nb c\n", transpose=True)


@pytest.mark.parametrize(
    "text, message",
    [
        (TABLE.to_csv().replace("0.25", "NA"), "line 5, column 6 of the matrix holds 'NA'"),
        (bare(TABLE).replace("0.25,", ""), "Line 4 of the matrix has fewer"),
        (bare(TABLE[:-1]), "not square"),
        (GAPS.assign(note="x").to_csv(), "not square"),
        (TABLE.rename(index={"Bob": "Bop"}).to_csv(), "row 'Bop' and a column 'Bob'"),
        (TABLE.rename(index={"Bob": "u"}, columns={"Bob": "u"}).to_csv(), "of its own, unlike 'u'"),
        ("a;b\n0;1,250\n1,250;0\n", "--decimal"),
        ("%%MatrixMarket matrix coordinate real general\n2 3 1\n1 2 1\n", "square"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 2\n1 2 1\n", "cut short"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 1\n1 2 1,5\n", "line 3"),
        ("%%MatrixMarket matrix coordinate real general\n9 9 99999999999\n1 2 1\n", "limit"),
    ],
    ids=lambda text: text[-20:],
)
def test_a_faulty_matrix_names_its_fault(read, text, message):
    for keywords in ({}, {"columns": "matrix"})[: 1 + ("Market" not in text)]:
        with pytest.raises(ValueError, match=message):
            read(text, **keywords)


def test_data_frames_keep_their_labels():
    for net in (
        js.networks.static(TABLE[NAMES[::-1]]),
        js.read_network(TABLE),
        js.read_network(GAPS),
    ):
        assert net.labels == tuple(NAMES)
        np.testing.assert_array_equal(net.adjacency(), A)
    both = js.networks.switching([TABLE, TABLE.iloc[::-1, ::-1]], 1.0)
    np.testing.assert_array_equal(both.adjacency(1.5), A)
    assert js.networks.static(pd.DataFrame(A)).labels is None


def test_a_laplacian_is_noticed(read):
    laplacian = np.diag(A.sum(1)) - A
    for build in (js.networks.static, lambda m: read(bare(pd.DataFrame(m))), js.read_network):
        with pytest.warns(UserWarning, match=r"Laplacian.*give −L"):
            build(laplacian)
        np.testing.assert_array_equal(build(-laplacian).adjacency(), A)
        assert build(-A).has_negative_weights


@pytest.mark.parametrize("form", [scipy.sparse.coo_array, np.asarray])
def test_matrix_market(read, tmp_path, form):
    for matrix in (A, A + A.T):
        scipy.io.mmwrite(tmp_path / "a.mtx", form(matrix))
        net = read(gzip.compress((tmp_path / "a.mtx").read_bytes()))
        np.testing.assert_array_equal(net.adjacency(), matrix)


def test_workbooks(tmp_path, read):
    path = tmp_path / "book.xlsx"
    times = pd.to_datetime(["2024-03-01 09:00", "2024-03-01 09:20"])
    with pd.ExcelWriter(path) as book:
        GAPS.to_excel(book, sheet_name="matrix", startrow=2, startcol=1)
        book.sheets["matrix"]["A1"] = "Weights"
        rows = pd.DataFrame({"from": [1, 2], "to": [2, 3], "time": times, "weight": [1.234, 2]})
        rows.to_excel(book, sheet_name="list", index=False, startrow=1, startcol=2)
        TABLE.to_excel(book, sheet_name="bare", index=False, header=False)
    with pytest.raises(ValueError, match=r"sheets 'matrix', 'list', 'bare'.*--variable"):
        js.read_network(path)
    for sheet in ("matrix", "bare"):
        np.testing.assert_array_equal(js.read_network(path, variable=sheet).adjacency(), A)
    net = read(gzip.compress(path.read_bytes()), variable="list", time_unit=60)
    assert (net.labels, net.period, net.adjacency(0.0)[0, 1]) == ((1, 2, 3), 40, 1.234)


def test_a_workbook_cannot_lose_a_formula_or_outgrow_the_limits(tmp_path, monkeypatch):
    path, book = tmp_path / "book.xlsx", openpyxl.Workbook()
    for row in ([0, "=A2"], [1, 0]):
        book.active.append(row)
    book.save(path)
    with pytest.raises(ValueError, match="Cell B1 holds a formula"):
        js.read_network(path)
    book.active["B1"], book.active["XFD100000"] = 1, 1
    book.save(path)
    with pytest.raises(ValueError, match=f"{options.MOST_CELLS:,} cells"):
        js.read_network(path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a/>' + " " * 10**6)
    with pytest.raises(ValueError, match="DOCTYPE"):
        js.read_network(path)
    monkeypatch.setattr(unpacking, "MOST_BYTES", 10**6)
    with pytest.raises(ValueError, match="larger than the limit"):
        js.read_network(path)
