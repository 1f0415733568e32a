import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxsync as js
from jaxsync.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        assert main(command.split()) == status
        printed = capsys.readouterr()
        if status == 2:
            assert not printed.out and printed.err.count("\n") == 1
            return printed.err
        return json.loads(printed.out) if "--json" in command else printed.out

    return run


def names():
    return sorted(path.name for path in Path().iterdir())


def test_exponent_and_msf(run):
    assert run("exponent --json")["gamma"] == pytest.approx(-0.1373378076, abs=1e-8)
    assert "-0.0854886" in run("exponent --omega 5 --c1 -1.8 --model stuart-landau")
    assert "-0.1373378" in run("exponent --n 1000000001")
    assert run("exponent --omega 1e-12 --json", status=1)["gamma"] is None
    assert run("exponent --critical --omega 0 --json")["sigma"] == pytest.approx(2.9245283019)
    assert run("msf --alpha 2.9,4 --json")["gamma"] == pytest.approx([0.0384768630, -2.4])
    assert "can help" in run("msf --out curve")
    assert names() == ["curve.nc", "curve.png"]


def test_sweep_never_overwrites_unasked(run):
    command = "sweep --omega 1:5:2 --activity 0.15,0.2"
    assert run(f"{command} --json")["gamma"][1][0] == pytest.approx(-0.0854886955, abs=1e-8)
    run(command)
    assert names() == ["sweep-2.nc", "sweep-2.png", "sweep.nc", "sweep.png"]
    assert "--overwrite" in run(f"{command} --sigma 3 --out sweep.nc", status=2)
    assert js.load("sweep.nc").sigma == 2.9
    run(f"{command} --sigma 3 --out sweep.nc --overwrite")
    assert js.load("sweep.nc").sigma == 3


def test_a_users_model_on_a_network_file(run):
    Path("node.py").write_text(
        "import jaxsync as js\nprint('hello')\n"
        "node = js.Flow(lambda t, x, p: p['growth_rate'] * x, 1.0, 0.0, {'growth_rate': 1.0})\n"
    )
    Path("pair.csv").write_text("source,target,weight\na,b,2\n")
    found = run(
        "exponent --model node.py:node --growth-rate -0.5 --network pair.csv --sigma 1 --json"
    )
    assert found["gamma"] == pytest.approx(-4.5) and found["network"]["nodes"] == 2
    Path("broken.py").write_text("import jaxsync as js\nnode = js.Flow(len, 1.0, 0.0)\n")
    assert "broken.py, line 2" in run("exponent --model broken.py:node", status=2)


def test_design_then_simulate_it(run):
    table = run("design --max-activity 0.15 --out best.csv")
    assert all(
        text in table
        for text in ("best static", "0.03847686", "paper's sine", "-0.1373378", "-0.29444")
    )
    assert names() == ["best.csv", "best.nc", "best.png"]
    assert run("exponent --network best.csv --json")["gamma"] == pytest.approx(
        js.load("best.nc").gamma
    )
    assert run("simulate --network best.nc --kick 1e-5 --t-end 60 --json")["sync_error"] < 1e-9


def test_reproduce(run):
    assert run("reproduce --figures 2 --json")["ok"]
    assert (Path("paper") / "fig2.png").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("exponent --n 2", "n must be at least 3"),
        ("exponent --m 10", "m must be from 1 to 9"),
        ("exponent --sigma nan", "--sigma must be finite"),
        ("sweep --omega -1:1:5", "omega must be at least 0"),
        ("exponent --eigenvalues 1,1;1,2", "off the budget"),
        ("design --budget mean --peak 0.5", "at least 1"),
        ("design --space Feedback --omega 2", "does not apply"),
        ("design --minimize-budget --kick attractor --t-end 0.01", "too short"),
        ("design --sigam 2", "Did you mean --sigma"),
        ("exponent --model Rosler", "Did you mean 'Rossler'"),
        ("exponent --omega 1:2:3", "jaxsync sweep"),
        ("sweep --omega 1:2", "START:STOP:COUNT"),
        ("sweep --omega 1:2:0", "COUNT"),
        ("sweep --omega a:b:3", "takes a number"),
        ("design --out nowhere/design.nc", "does not exist"),
        ("design --space Edges --max-activity 0.1", "does not apply"),
        ("design --space Edges --max-weight 0.01", "cannot hold the budget"),
        ("exponent --network missing.csv", "error: There is no such network file: missing.csv"),
        ("exponent --model Bernoulli --omega 1", "whole"),
        ("simulate --t-end -1", "t_end"),
        ("sweep --tol x", "--tol takes a number, but got 'x'"),
        ("exponent --seed 1.5", "--seed takes a whole number, but got '1.5'"),
        ("design --segments 2.5", "--segments takes a whole number"),
        ("sweep --tol", "--tol needs a value"),
        ("sweep --sigma 1 --sigma 2", "given twice"),
        ("exponent surplus words", "'surplus words' belongs to no flag"),
        ("exponent --set c3=1", "Choose from: c1, c2"),
        ("exponent --set c2", "NAME=VALUE"),
        ("sweep --omega 1:2:22000 --sigma 1:2:22000 --c2 1:2:999", "memory"),
        ("simulate --n 100000000000 --save sync_error", "memory"),
        ("sweep --out s.xlsx", "can end in"),
        ("sweeep", 'Did you mean "sweep"'),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(run, command, message):
    assert message in run(command, status=2)
    assert not names()


def test_a_cycle_and_a_spectrum(run):
    assert run("cycle --model VanDerPol --out c.nc --json")["period"] == pytest.approx(6.66328686)
    assert js.load("c.nc").state.shape == (1000, 2) and names() == ["c.nc", "c.png"]
    assert run("spectrum --first 1 --json")["exponents"] == [0]


def test_delays_mismatch_and_basins(run):
    # Both modes of three uniform nodes have the eigenvalue 1, so z = −exp(−z delay).
    delayed = "--model Linear --a 0 --n 3 --omega 0 --sigma 1 --delay 1.5707963 --delay-kind both"
    assert abs(run(f"exponent {delayed} --json")["gamma"]) < 1e-5
    assert "needs --delay" in run("exponent --delay-kind both", 2)
    phases = "--model Kuramoto --n 3 --omega 0 --sigma 1 --t-end 40 --json"
    order = run(f"simulate {phases} --mismatch frequency=-0.1,0,0.1")["order_parameter"]
    assert order == pytest.approx(1 - 0.01 / 3, abs=1e-4)
    assert run(f"basin {phases} --runs 64")["share"] == 1


def test_a_saved_design_brings_its_model_and_sigma(run):
    design = js.load(Path(__file__).parents[1] / "stored" / "design-format-1.nc")
    (record,), cases = design.settings["models"], design.cases * [1, 2 / 2.9, 1, 1]

    def saved(record, **more):
        settings = design.settings | {"models": [record]} | more
        js.save(dataclasses.replace(design, cases=cases, settings=settings), "d.nc")

    def used(flags=""):
        found = run(f"exponent --network d.nc --json {flags}")
        return found["parameters"], pytest.approx(found["sigma"])

    saved(record | {"parameters": {"c1": -1.5, "c2": 3.0}})
    assert used() == used("--model stuart-landau") == ({"c1": -1.5, "c2": 3}, 2)
    assert used("--c2 5 --sigma 1") == ({"c1": -1.5, "c2": 5}, 1)
    assert "designed for StuartLandau(c1=-1.5, c2=3) at sigma = 2" in run("exponent --network d.nc")
    saved(record, solver="HalfSolver(Heun)")
    assert "by HalfSolver" in run("exponent --network d.nc --tol 1e-3")
    Path("m.py").write_text(OWN)
    saved({"name": "Flow", "parameters": {"n": 7.0}, "fingerprint": ""}, model_file="m.py:node")
    assert "Give --model m.py:node" in run("exponent --network d.nc", status=2)
    assert used("--model m.py:node")[0]["n"] == 7


OWN = """import jaxsync as js, numpy as np
args = {"n": 2.0, "delay": 0.0, "sigma": 0.0, "tol": 0.0, "rates": np.zeros(2)}
f = lambda t, x, p: (p["delay"] + p["sigma"] + p["tol"] + p["rates"][1] - p["n"]) * x
node = js.Flow(f, [[1.0]], [0.0], args)
"""


def test_set_reaches_a_parameter_of_any_name(run, capsys):
    Path("m.py").write_text(OWN)
    own = "--model m.py:node --sigma 0 --omega 0 --json"
    settings = "--set n=5 --set sigma=0.5 --set tol=0.25 --set rates=0,1"
    assert run(f"exponent {own} {settings}")["gamma"] == pytest.approx(-3.25)
    grid = run(f"sweep {own} --set n=1,2,3 --n 4,5 --set tol=0.5")
    assert grid["shape"] == {"n": 2, "args_n": 3} and grid["gamma"][1] == [-0.5, -1.5, -2.5]
    assert grid["parameters"]["args_tol"] == 0.5 and "args_n" not in grid["parameters"]
    for flag, gamma in (("--n 5", -2), ("--delay 1", -1)):
        assert main(f"exponent {own} {flag}".split()) == 0
        out, err = capsys.readouterr()
        assert "--set" in err and json.loads(out)["gamma"] == pytest.approx(gamma)


def test_a_refusal_leaves_nothing_running(tmp_path):
    words = "-m jaxsync sweep --model Optoelectronic --omega 0.3:2:50".split()  # noqa: SIM905
    done = subprocess.run([sys.executable, *words], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.count("\n") == 1


def test_a_process_of_its_own_writes_its_files_without_loading_dask(tmp_path):
    words = "-X importtime -m jaxsync sweep --sigma 2.8,2.9".split()  # noqa: SIM905
    done = subprocess.run([sys.executable, *words], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "xarray.core" in done.stderr and "dask.base" not in done.stderr
    assert js.load(tmp_path / "sweep.nc").ok.all() and (tmp_path / "sweep.png").exists()


def test_tables(run):
    run("sweep --sigma 2.8,2.9 --omega 1,5 --out s.csv")
    gamma = pd.read_csv("s.csv").query("sigma == 2.9 and omega == 1").gamma.item()
    assert gamma == pytest.approx(-0.1373378076, abs=1e-8)
    run("msf --alpha 2.9,4 --out m.csv")
    assert pd.read_csv("m.csv").set_index("alpha").gamma[4] == pytest.approx(-2.4)
    assert names() == ["m.csv", "m.nc", "m.png", "s.csv", "s.nc", "s.png"]
