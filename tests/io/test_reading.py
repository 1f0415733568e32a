"""Lists of contacts and edges: their layouts, their meaning, and their faults."""

import bz2
import gzip
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxsync as js
from jaxsync.io import options, tables, unpacking

ROWS = [(100, 7, 30), (100, 30, 500), (120, 7, 30), (200, 7, 500)]
CLEAN = "t,i,j\n" + "".join(f"{t},{i},{j}\n" for t, i, j in ROWS)


def lines(pattern, rows=ROWS):
    return "".join(pattern.format(t=t, i=i, j=j, unix=1560396500 + t) + "\n" for t, i, j in rows)


def schedule(net):
    """Each snapshot's duration and its weights by (source, target)."""
    names, durations = net.labels or range(net.n), np.asarray(net.clock().shares)
    snapshots = [(duration, {}) for duration in durations.tolist()]
    for k, target, source, weight in zip(*net.edges(), strict=True):
        snapshots[k][1][names[source], names[target]] = weight
    return snapshots


def both(*pairs, weight=1):
    return {edge: weight for i, j in pairs for edge in ((i, j), (j, i))}


EXPECTED = [(1, both((7, 30), (30, 500))), (1, both((7, 30))), (3, {}), (1, both((7, 500)))]

LAYOUTS = {
    "clean": CLEAN,
    "unsorted": "t,i,j\n" + lines("{t},{i},{j}", ROWS[::-1]),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "  t   i  j\n" + lines(" {t}  {i:3} {j:4} "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "comments": '# a "study\n' + CLEAN.replace("120", "% pause, 1, 2, 3, 4\n\n  \n120"),
    "title": "Contacts in 2013\nRows,4\n\n" + CLEAN + ",,\n",
    "excel": 'sep=;\n"T";"I";"J";\n' + lines('"{t}";"{i}";"{j}";'),
    "header": " Time (s) , Node_A , NODE B \n" + lines("{t}, {i}, {j}"),
    "header twice": CLEAN.replace("120", "t,i,j\n120"),
    "netzschleuder": "# source, target, time\n" + lines("{i},{j},{t}"),
    "pathpy": "v,w,t\n" + lines("{i},{j},{t}"),
    "pandas": ",i,j,t,weight\n" + lines("0,{i}.0,{j},{t}.0,1.0"),
    "R": '"t" "i" "j"\n' + "".join(f'"{k + 1}" {t} {i} {j}\n' for k, (t, i, j) in enumerate(ROWS)),
    "savetxt": "# t i j\n" + lines("{t:.18e} {i:.18e} {j:.18e}"),
    "konect": "% sym unweighted\n% 4 3 3\n" + lines("{i} {j}\t1\t{t}"),
    "snap": lines("{i} {j} {unix}"),
    "nanoseconds": lines("{unix}000000001 {i} {j}"),
    "baboons": "t\ti\tj\tDateTime\r\n" + lines("{unix}\t{i}\t{j}\t13/06/2019 05:28\r"),
    "decimal commas": "t i j w\n" + lines("{t},5 {i} {j} 1,0"),
    "tenths": "t,i,j\n" + lines("{t},{i},{j}", [(t * 0.005 + 0.1, i, j) for t, i, j in ROWS]),
    "thirds": "t,i,j\n" + lines("{t},{i},{j}", [(t / 60, i, j) for t, i, j in ROWS]),
}


@pytest.mark.parametrize("contents", LAYOUTS.values(), ids=LAYOUTS)
def test_a_file_as_people_save_it_is_the_clean_network(read, contents):
    net = read(contents)
    assert net.labels == (7, 30, 500)
    assert schedule(net) == EXPECTED


@pytest.mark.parametrize("separator", [",", " ", "\t"])
@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S+02:00", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H:%M"],
)
def test_dates_are_counted_in_seconds(read, form, separator):
    start = pd.Timestamp("2004-04-15 21:30")
    rows = [((start + pd.Timedelta(minutes=t)).strftime(form), i, j) for t, i, j in ROWS]
    text = "".join(f"{i}{separator}{j}{separator}{t}\n" for t, i, j in rows)
    assert schedule(read(text)) == EXPECTED
    assert read(text, time_unit=60).period == 120


def test_a_time_of_day_is_joined_to_its_date(read):
    assert (
        read("date,time,i,j\n2020-01-01,23:00,a,b\n2020-01-03,01:00,b,c\n", window=3600).period
        == 27
    )


def test_day_and_month_are_never_guessed(read):
    text = "i,j,t\na,b,01/02/2024\nb,c,01/03/2024\n"
    with pytest.raises(ValueError, match=r"line 2.*dayfirst=True \(--dayfirst\)"):
        read(text)
    assert read(text, dayfirst=True, window=86400).period == 30
    assert read(text, dayfirst=False, window=86400).period == 2


def test_decimals_and_thousands_are_never_guessed(read):
    text = "i;j;w\na;b;1,250\n"
    with pytest.raises(ValueError, match=r"line 2.*--decimal"):
        read(text)
    assert read(text, decimal=",").budget == 2.5
    assert read(text, decimal=".").budget == 2500
    assert read(text + "b;c;1.000,5\n").budget == 2003.5


def test_bare_integers_are_read_only_where_the_ids_show_the_order(read):
    rows = [(1000 + 20 * k, k % 5, (k + 2) % 5) for k in range(20)]
    for pattern in ("{t} {i} {j}", "{t}\t{i}\t{j}\tMED\tNUR"):
        notes = read(lines(pattern, rows)).summary().notes
        assert notes["columns"].startswith("t i j") and "inferred" in notes["columns"]
    for text in (lines("{i} {j} {t}", rows), lines("{t} {i} {j} 2", rows), "1 2 3\n2 3 1\n"):
        with pytest.raises(ValueError, match=r'ambiguous.*columns="t i j" \(--columns'):
            read(text)


@pytest.mark.parametrize(
    "text, columns",
    [
        (lines("{t} {i} {j} 9"), "t i j"),
        (lines("x {i} {j} {t}"), ["_", "source", "target", "time"]),
        ("A title\nwhen,who,whom\n" + lines("{t},{i},{j}"), "t,i,j"),
        ("who,When,whom\n" + lines("{i},{t},{j}"), "t=when i=who j=whom"),
        (",0,1,2\n" + lines("0,{t},{i},{j}"), "t i j"),
    ],
)
def test_columns_go_by_position_or_by_name(read, text, columns):
    assert schedule(read(text, columns)) == EXPECTED


def test_window_and_time_unit(read):
    assert [d for d, _ in schedule(read(CLEAN, time_unit=10))] == [2, 2, 6, 2]
    assert [d for d, _ in schedule(read(CLEAN, window=10))] == [1, 1, 1, 7, 1]
    assert read("t,i,j\n0,a,b\n40,a,b\n100,a,b\n").period == 6


@pytest.mark.parametrize("repeats", ["once", "sum"])
@pytest.mark.parametrize("directed", [False, True])
def test_overlapping_intervals_agree_with_a_count_slot_by_slot(repeats, directed):
    rng = np.random.default_rng(0)
    start, i, j = rng.integers(0, [30, 4, 4], (60, 3)).T
    frame = pd.DataFrame({"start": start, "end": start + rng.integers(1, 9, 60), "i": i, "j": j})
    expected = np.zeros((frame["end"].max(), 4, 4))
    for first, last, source, target in frame.to_numpy():
        expected[first:last, target, source] += source != target
    expected = expected if directed else expected + expected.transpose(0, 2, 1)
    expected = expected if repeats == "sum" else expected > 0
    net = js.read_network(frame, directed=directed, repeats=repeats)
    found = np.repeat(net.waveform.values, net.waveform.durations.astype(int), axis=0)
    np.testing.assert_array_equal(found, expected[start.min() :])


def test_durations_and_intervals_of_no_length(read):
    net = read("t,duration,i,j\n0.1,0.2,a,b\n0.3,0,b,c\n", window=0.5, time_unit=0.1)
    assert schedule(net) == [(pytest.approx(2), both("ab")), (pytest.approx(5), both("bc"))]


def test_loops_and_repeats_are_counted(read):
    net = read("t,i,j\n0,a,b\n0,b,a\n0,a,b\n1,c,c\n")
    assert net.labels == ("a", "b", "c")
    assert schedule(net) == [(1, both("ab")), (1, {})]
    assert net.summary().notes["self-loops"] == "1, dropped"
    assert net.summary().notes["repeated rows"] == "2, counted once"
    with pytest.warns(UserWarning, match="directed=True"):
        assert schedule(read("i,j,w\na,b,1\nb,a,2\n")) == [(1, both("ab", weight=3))]


@pytest.mark.parametrize(
    "text",
    ["% asym unweighted\n1 2\n", "# Directed graph: x\n1\t2\n", "Source,Target,Type\n1,2,Directed"],
)
def test_a_list_can_say_that_it_is_directed(read, text):
    assert schedule(read(text)) == [(1, {(1, 2): 1})]
    assert schedule(read(text, directed=False)) == [(1, both((1, 2)))]


def test_the_source_drives_the_target(read):
    np.testing.assert_array_equal(read("0 1\n", directed=True).adjacency(), [[0, 0], [1, 0]])


def test_ids_are_kept(read):
    assert read('i,j\n007,7\nNA,1e5\n"a,b",Ann Lee\n').n == 6
    assert read("u v\nv w\n").labels == ("u", "v", "w")
    assert read("i j\n9007199254740993 9007199254740992\n").labels == (2**53, 2**53 + 1)
    assert read("Zoë,Ann\nZoe\u0308,Bob\n").labels == ("Ann", "Bob", "Zoë")


@pytest.mark.parametrize("text", ["Ann,Bob\nann,Bob\n", "i,j\n1,2\n2,3\n3,about 1\n"])
def test_ids_that_look_mistyped_are_pointed_out(read, text):
    with pytest.warns(UserWarning, match="ids"):
        read(text)


@pytest.mark.parametrize(
    "names, encoding",
    [
        (("José", "Zoë", "Øyvind"), "cp1252"),
        (("Александр Петров", "Екатерина Смирнова", "Наталья Иванова"), "cp1251"),
    ],
)
def test_a_code_page_is_detected_and_reported(read, names, encoding):
    contents = "source,target\n{0},{1}\n{1},{2}\n".format(*names).encode(encoding)
    with pytest.warns(UserWarning, match=encoding):
        assert read(contents).labels == names
    assert read(contents, encoding=encoding).labels == names


def test_normalizing_leaves_empty_snapshots_empty(read):
    assert [sum(w.values()) for _, w in schedule(read(CLEAN, normalize="instant"))] == [2, 2, 0, 2]
    assert read(CLEAN, normalize="mean").budget == pytest.approx(2)


def test_data_frames():
    frame = pd.DataFrame(ROWS, columns=["t", "i", "j"])
    dated = frame.assign(t=pd.to_datetime(frame["t"], unit="s", utc=True))
    timed = frame.assign(t=pd.to_timedelta(frame["t"], unit="ms"), i=frame["i"].astype(float))
    for table in (frame, dated, timed, frame.set_index("t")):
        assert schedule(js.read_network(table)) == EXPECTED
    assert schedule(js.read_network(pd.DataFrame(ROWS), "t i j")) == EXPECTED
    assert js.read_network(frame.astype(str)).labels == ("30", "500", "7")
    with pytest.raises(ValueError, match="row 2, column 'j' is empty"):
        js.read_network(frame.assign(j=[1, 2, None, 3]))


def test_zip_archives(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("data/tij.dat", "README.txt", "__MACOSX/._tij.dat"):
            archive.writestr(name, CLEAN)
    assert schedule(js.read_network(tmp_path / "a.zip")) == EXPECTED
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("other.dat", "1 2")
    with pytest.raises(ValueError, match="--variable"):
        js.read_network(tmp_path / "a.zip")
    assert js.read_network(tmp_path / "a.zip", variable="other.dat").n == 2


@pytest.mark.parametrize(
    "contents, keywords, message",
    [
        ("# note\n\n" + CLEAN + "\nsoon,1,2\n", {}, "line 9, column 't' holds 'soon'"),
        ("# note\n1 2 3\n\n \n4 5\n6 7 8\n", {"columns": "t i j"}, "line 5, column 3 is empty"),
        ("x 1 2\n20 1 2\n40 1 2\n", {"columns": "t i j"}, "line 1, column 1 holds 'x'"),
        ("0 1\n20 1 2\n40 1 2\n", {"columns": "t i j"}, "line 1, column 3 is empty"),
        ('t,i,j,note\n1,a,b,"x\ny"\nnan,a,b,z\n', {}, "line 4"),
        (CLEAN + "1,2,3,4\n", {}, "line 6 there are more"),
        (CLEAN + "1,2,3\n" * 300 + "1,2,3,4,5,6\n", {}, "line 306 there are more"),
        (CLEAN + '1,"2,3\n1,2,3\n', {}, "line 6, a quotation mark"),
        (CLEAN + "220,NaN,7\n", {}, "line 6.*missing"),
        (CLEAN + "#N/A,7,30\n", {}, "line 6"),
        ("a,#b\n#b,c\n", {}, "line 2.*comment"),
        ("i,j,t\n1,2,2020-01-01\n1,2,2020-02-30\n", {}, "line 3.*not a date"),
        ("i,j,t\n1,2,2020-01-01\n1,2,now\n", {}, "line 3.*not a date"),
        ("i,j,t\n1,2,2020-01-01 10:00Z\n1,2,2020-01-01 11:00\n", {}, "time zone"),
        ("i,j,start,end\n1,2,5,3\n", {}, "line 2.*ends before"),
        ("i,j,t,duration\n1,2,5,-3\n", {}, "line 2.*negative"),
        ("t,i,j\n0,1,2\n0.333333,1,2\n1,1,2\n", {}, "--window"),
        ("source,target,count\n1,2,2001\n", {}, "'count' is ambiguous"),
        ("source,target,total_time\n1,2,20\n", {}, "'total_time' is ambiguous"),
        ("source,target,year,month\n1,2,2001,3\n", {}, "'year' is ambiguous"),
        ("0 1 1\n1 0 1\n1 1 0\n", {"columns": "t i j"}, "matrix"),
        ("% bip unweighted\n1 1\n", {}, "bipartite"),
        ("", {}, "no rows"),
        ("t,i,j\n", {}, "no rows"),
        ("1\n2\n", {}, "two nodes"),
        ("1 1\n", {}, "2 nodes"),
        (bytes(range(256)) * 20, {}, "binary"),
        (gzip.compress(CLEAN.encode())[:-12], {}, "damaged"),
        ("Zoë,Léa\n".encode() + b"Zo\xeb,Bob\n", {}, "line 2.*--encoding"),
        (CLEAN, {"columns": "i j t"}, "contradicts the header"),
        (CLEAN, {"columns": "t i j w"}, "names 4 columns"),
        (CLEAN, {"columns": "t i"}, "must name i and j"),
        (CLEAN, {"columns": "tme i j"}, "Did you mean 'time'"),
        (CLEAN, {"window": 0}, "window must be greater"),
        (CLEAN, {"window": 1e-20}, "rounding"),
        (CLEAN, {"time_axis": 0}, "does not apply"),
        (CLEAN, {"encoding": "klingon"}, "Unknown encoding"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(read, contents, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(contents, **keywords)


def test_bad_paths_and_types(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        js.read_network(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="folder"):
        js.read_network(tmp_path)
    with pytest.raises(TypeError, match="DataFrame"):
        js.read_network(3)
    with pytest.raises(TypeError, match="True or False"):
        js.read_network(tmp_path, directed="no")


def test_limits_are_refused_before_the_work(read, monkeypatch):
    nested = "i,j,start,end\n" + "".join(f"{k},{k + 1},{k},{10**5 - k}\n" for k in range(8000))
    with pytest.raises(ValueError, match=f"limit is {options.MOST_EDGES:,}"):
        read(nested)
    monkeypatch.setattr(tables, "MOST_LINES", 3)
    with pytest.raises(ValueError, match="5 lines"):
        read(CLEAN)
    monkeypatch.setattr(unpacking, "MOST_BYTES", 1000)
    for contents in (b"1 2\n" * 251, gzip.compress(b"1 2\n" * 251)):
        with pytest.raises(ValueError, match="larger than the limit"):
            read(contents)


def test_memory_follows_the_contacts(read):
    rows = [(k * 10**6 + k % 2, 2 * k, 2 * k + 1) for k in range(2000)]
    tracemalloc.start()
    net = read(lines("{t} {i} {j}", rows), "t i j")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (net.n, net.period, len(net.durations)) == (4000, 1999 * 10**6 + 2, 3999)
    assert peak < 20e6


def test_a_list_gives_the_known_exponent(read):
    text = "".join(f"{k} 0 {k + 1} 10\n" for k in range(10))
    gamma = js.exponent(js.models.StuartLandau(), read(text, "t i j w", directed=True), 0.5)
    assert gamma.value == pytest.approx(-0.4875502403, abs=1e-8)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "text, durations",
    [
        ("onset,offset,source,target\n0,5,a,b\n1,2,b,c\n", [1, 1, 3]),
        (
            "pre,post,start_date,end_date\na,b,2024-01-01,2024-01-03\nb,c,2024-01-02,2024-01-03",
            [1, 1],
        ),
        ("source,target,month\na,b,2019-12\nb,c,2020-01\na,c,2020-04\n", [1, 1, 2, 1]),
        ("source,target,year\na,b,2001\nb,c,2002\n", [1, 1]),
        (",contact_time,day,id1,id2\n0,0,1,a,b\n1,20,1,a,c\n2,80,2,b,c\n", [1, 1, 2, 1]),
        ("time,offset,source,target\n0,60,a,b\n1,60,b,c\n", [1, 1]),
        ('Source,Target,timeset\na,b,"<[0, 1]; [3, Infinity]>"\nb,c,"<[2, 5]>"\n', [1, 1, 1, 2]),
        ('Source,Target,timeset\na,b,"<[0, 1, 4]>"\nb,c,<[1]>\n', [1, 1, 2, 1]),
    ],
)
def test_times_under_other_names(read, text, durations):
    net = read(text)
    assert net.labels == ("a", "b", "c") and [d for d, _ in schedule(net)] == durations


@pytest.mark.parametrize(
    "text, message",
    [
        ("source,target,month\na,b,May\nb,c,June\n", "'month' may hold times"),
        ("source,target,time,day\na,b,0,1\nb,c,5,1\na,c,2,2\n", "'day' is left out"),
        ('source,target,timeset\na,b,"<[1.0, 2.0]>"\n', "'timeset' is read as a start"),
        ("Giver,Taker\nAnn,Bob\nBob,Cy\n", "a header\\?"),
    ],
)
def test_a_doubtful_reading_is_named(read, text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)


def test_an_unknown_header_is_asked_about(read):
    for text in ("upstream,downstream\nAVA,AVB\nPVC,DVA\n", "who,whom\nann,bob\nbob,cy\n"):
        with pytest.raises(ValueError, match=r"a header\?.*columns="):
            read(text)
    assert read(text, "i=who j=whom").n == 3 and read(text, "i j").n == 5
    assert read("pre,post\nAVA,AVB\n").n == 2 and read("source,target\n0,1\n1,2\n").labels == (
        0,
        1,
        2,
    )
