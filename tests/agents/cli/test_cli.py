import csv
import json

import pytest

from agents import BackwardDP, export_csv, load, plot_slices
from agents.cli import main
from madp_gym import IDS, Axis, Problem


@pytest.fixture
def madp(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, *more, status=0):
        assert main([*command.split(), *map(str, more)]) == status
        out, err = capsys.readouterr()
        return err if status == 2 else json.loads(out) if "--json" in command else out

    return run


def test_list_and_solve(madp):
    assert [row["id"] for row in madp("list --json")] == list(IDS)
    assert "1700.950363" in madp("solve OptimalStopping-R3")
    assert madp("solve OptimalStopping-R3 --json --set horizon=1")["optimal_value"] == 100


def test_train_then_evaluate_export_and_plot(madp, tmp_path):
    trained = madp("train OptimalStopping-R3 --agent kbrl --iterations 300 --out a.madp --json")
    assert trained["percent_of_optimal"] == pytest.approx(trained["policy_value"] / 17.00950363)
    assert madp("evaluate a.madp --json") == trained
    assert "(exact)" in madp("evaluate a.madp --exact")
    madp("export a.madp --t 3")
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 1 + 11**3
    madp("plot a.madp --axes X Y2 --at Y1=4")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "resume it without" in madp(
        "train OptimalStopping-R3 --resume a.madp --agent avi", status=2
    )
    assert "would overwrite" in madp("export a.madp --out a.madp", status=2)
    assert load("a.madp").iterations == 300


def test_beyond_the_table_train_reports_a_bound(madp):
    result = madp("train OptimalStopping-R10 --agent fitted --iterations 600 --json")
    assert result["optimal_value"] is None and 0 < result["within_percent"] < 5


def test_users_files_work_in_every_command(madp, root):
    target = f"{root}/examples/inventory.py:problem"
    assert "Not monotone: at t=2, (stock=3)" in madp("check", target, status=1)
    assert madp("train --json --agent avi --out a.madp", target)["optimal_value"] == 67 / 16
    assert "--problem" in madp("evaluate a.madp", status=2)
    assert madp("evaluate a.madp --json --exact --problem", target)["policy_value"] == 67 / 16
    assert "4.488" in madp("solve --set steps=5", root / "examples/american_put.py")
    assert "4731.6" in madp("solve", root / "examples/job_search.py")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("solve OptimalStoping-R4", "Did you mean 'OptimalStopping-R4'"),
        ("solve OptimalStopping-R3 --set horizon=-2", "horizon must be"),
        ("solve OptimalStopping-R3 --set revenue=NaN", "revenue must be"),
        ("solve OptimalStopping-R3 --set horzon=1", "Did you mean 'horizon'"),
        ("solve OptimalStopping-R7 --set horizon=1e9", "PB of memory"),
        ("solve OptimalStopping-R3 --out .", "is a folder"),
        ("solve OptimalStopping-R12", "madp train OptimalStopping-R12 --agent fitted"),
        ("train OptimalStopping-R3 --agent ppo", "unknown agent"),
        ("train OptimalStopping-R3 --param eps=1", "Did you mean 'epsilon'"),
        ("train OptimalStopping-R3 --iterations -5", "--iterations must be"),
        ("train OptimalStopping-R3 --checkpoint-every 5", "needs --out"),
        ("train OptimalStopping-R3 --out missing/a", "create the folder"),
        ("train missing.py:problem", "no file missing.py"),
        ("train broken.py", "broken.py, line 2: NameError"),
        ("train EMPTY.PY:mine", "no problem named 'mine'"),
        ("evaluate missing.madp", "No such file"),
        ("evaluate broken.py", "not a saved madp-gym agent"),
    ],
)
def test_bad_input_gets_one_clear_line(madp, tmp_path, command, words):
    (tmp_path / "broken.py").write_text("x = 1\ny\n")
    (tmp_path / "EMPTY.PY").write_text("\ufeff", encoding="utf-8")
    message = madp(command, status=2)
    assert words in message and "Traceback" not in message


def test_exports_are_in_natural_units_and_keep_text_as_text(tmp_path):
    problem = Problem(
        [Axis("=price$^$", [-1.5, 2.5], -1)],
        horizon=1,
        actions=["@wait", "buy, $x_$"],
        cost=lambda t, s, a: s[0] * a,
        compile=False,
    )
    solver = BackwardDP(problem).learn()
    export_csv(solver, tmp_path / "policy.csv")
    assert list(csv.reader((tmp_path / "policy.csv").read_text().splitlines())) == [
        ["t", "'=price$^$", "action", "action_name", "estimated_cost"],
        ["0", "-1.5", "1", "buy, $x_$", "-1.5"],
        ["0", "2.5", "0", "'@wait", "0.0"],
    ]
    figure = plot_slices(solver)
    figure.canvas.draw()
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[-1.5, -1.5], [2.5, 0]]


def test_the_training_script(python, root):
    assert "optimum 1700.95: " in python(root / "scripts/train.py", "OptimalStopping-R3")
