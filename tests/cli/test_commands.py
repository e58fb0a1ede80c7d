import json
from pathlib import Path

import numpy as np
import pytest

from support import WORLD, command, launch, refusal, write, write_table

ROD = Path(__file__).with_name("rod.py")


def rod(x, a=1.5, b=0.5):
    return a * np.sin(np.pi * np.asarray(x)) + b * np.sin(2 * np.pi * np.asarray(x))


@pytest.fixture
def model(folder):
    command("train", ROD, "-o", folder / "rod.h5")
    return folder / "rod.h5"


@pytest.mark.parallel
def test_a_transient_problem_trains_and_is_described(model):
    info = command("info", model)
    assert (info["snapshots"], info["modes"], info["sensors"]) == (12, 2, list("ABCD"))
    command("train", ROD, "-o", model, "--set", "first=5,6", "--snapshots", 4)
    assert 5 <= min(command("info", model)["parameter_ranges"]["first"]) <= 6


@pytest.mark.parallel
def test_rows_are_places(model, folder):
    x = np.array([0.1, 0.3, 0.55, 0.9, 1.2])
    data = write_table(folder / "data.csv", x=x, value=rod(x))
    check = write_table(folder / "check.csv", x=[0.2, 0.7], value=1.25 * rod([0.2, 0.7]))
    assert "1 of 5 sensors lie outside the mesh: 4 at (1.2)" in refusal("estimate", model, data, "-o", folder)
    summary = command("estimate", model, data, "--check", check, "--drop-outside", "-o", folder / "out")
    assert summary["check"]["relative_error"] == pytest.approx(0.2, rel=1e-3)
    assert {"estimate.png", "temperature.pvd", "frames.csv"} <= {path.name for path in (folder / "out").iterdir()}


@pytest.mark.parallel
def test_rows_are_times_or_times_and_places(model, folder):
    a = np.array([1.0, 1.4, 1.8])
    places = {"C": 0.6, "a": 0.2, "D": 0.8}
    wide = write_table(folder / "wide.csv", time=[0, 1, 2], **{name: rod(x, a) for name, x in places.items()})
    check = write_table(folder / "check.csv", time=[0, 1, 2], B=rod(0.4, a))
    sensors = write_table(folder / "sensors.csv", name=["B", *places], x=[0.4, *places.values()], size=[0.001] * 4)
    x, t = np.tile([0.1, 0.5, 0.7], 3), np.repeat([0, 1, 2], 3)
    long = write_table(folder / "long.csv", t=t, x=x, temperature=rod(x, a[t]))
    for words in ([wide], [wide, "--sensors", sensors], [long]):
        summary = command(
            "estimate", model, *words, "--check", check, "--regularization", 0, "--frames", "1:", "-o", folder / "out"
        )
        assert (summary["frames"], summary["fields_written"]) == (3, 2)
        assert summary["check"]["relative_error"] < 1e-4


@pytest.mark.parallel
def test_bad_input_ends_with_status_2_and_a_cause(model, folder):
    out = folder / "new.h5"
    cases = {
        "neither a file nor a built-in": ["train", "nothing", "-o", out],
        "no setting colour": ["train", ROD, "-o", out, "--set", "colour=red"],
        "hold only 2": ["train", ROD, "-o", folder / "other.h5", "--modes", 3],
        "holds NaN": ["train", ROD, "-o", out, "--set", "fault=nan"],
        "diverged: PETSc reports": ["train", ROD, "-o", out, "--set", "fault=newton"],
        "ValueError: the rod broke (rod.py, line": ["train", ROD, "-o", out, "--set", "fault=raise"],
        "would overwrite an input": ["train", write(folder / "copy.py", ROD.read_text()), "-o", folder / "copy.py"],
        "none of its columns": ["estimate", model, write_table(folder / "a.csv", Q=[1])],
        "no readings": ["estimate", model, write_table(folder / "b.csv", x=[0.5], other=[1])],
        "no such component": ["estimate", model, write_table(folder / "c.csv", x=[0.5], u=[1], v=[1])],
        "more modes (2) than sensors (1)": [
            "estimate",
            model,
            write_table(folder / "d.csv", A=[1]),
            "--regularization",
            0,
        ],
    }
    for message, words in cases.items():
        assert message in refusal(*words)
    WORLD.barrier()
    assert not out.exists()


def test_a_rank_that_fails_while_the_others_wait_ends_the_job(tmp_path):
    done = launch("-m", "femda", "train", ROD, "-o", tmp_path / "m.h5", "--set", "fault=desert", ranks=2, timeout=120)
    assert done.returncode == 2
    assert "the rod broke" in done.stderr


def test_json_is_alone_on_standard_output_and_petsc_options_reach_the_solver(tmp_path):
    options = ["-femda_riesz_ksp_type", "cg", "-femda_riesz_pc_type", "jacobi", "-femda_riesz_ksp_view"]
    done = launch("-m", "femda", "run", ROD, "-o", tmp_path, "--json", *options, ranks=2)
    assert json.loads(done.stdout)["errors"]["pbdw"]["max"] < 0.05
    assert "type: cg" in done.stderr
    assert "%|" not in done.stderr  # no progress bar in a pipe


def test_trials_that_repeat_training_states_are_owned_up_to(folder):
    summary = command("run", ROD, "-o", folder, "--set", "first=[1,2,3]", "--set", "second=0.5")
    assert any("repeat a training state" in warning for warning in summary["warnings"])


def test_list_names_the_built_in_problems():
    assert {"fin", "nozzle"} <= set(command("list"))


@pytest.mark.parallel
def test_a_noise_model_comes_from_the_command_line_or_a_table(model, folder):
    x, true = np.array([0.1, 0.3, 0.55, 0.9]), np.linspace(-1, 3, 8)
    check = write_table(folder / "check.csv", x=[0.2, 0.7], value=rod([0.2, 0.7]))
    data = write_table(folder / "data.csv", x=x, value=1.2 * rod(x) + 0.1)
    alphas = np.array([0.1, -0.2, 0.3, 0.0])
    uneven = write_table(folder / "uneven.csv", x=x, value=(1 + alphas) * rod(x), alpha=alphas)
    pairs = write_table(folder / "pairs.csv", true=true, measured=1.2 * true + 0.1)
    for words in ([data, "--noise", "alpha=0.2,offset=0.1"], [data, "--calibration", pairs], [uneven]):
        summary = command("estimate", model, *words, "--check", check, "-o", folder / "out")
        assert summary["method"] == "bpbdw"
        assert summary["check"]["relative_error"] < 1e-3
    assert "needs a noise model" in refusal("estimate", model, data, "--method", "bpbdw")


@pytest.mark.parallel
def test_a_column_under_an_unknown_name_is_not_dropped_silently(model, folder):
    x = np.tile([0.1, 0.5, 0.7], 2)
    data = write_table(folder / "data.csv", x=x, value=rod(x), Zeit=np.repeat([0, 1], 3))
    assert "Zeit are not used" in " ".join(command("estimate", model, data, "-o", folder / "out")["warnings"])
    assert command("estimate", model, data, "--column", "time=Zeit", "-o", folder / "out")["frames"] == 2


@pytest.mark.parallel
def test_check_gives_coverage_baselines_and_a_row_for_each_reading(model, folder):
    rng, x, others = np.random.default_rng(0), np.linspace(0.02, 0.98, 40), np.linspace(0.03, 0.97, 200)
    fitted, held_out = (rng.normal(rod(places), 0.02) for places in (x, others))
    data = write_table(folder / "data.csv", x=x, value=fitted)
    check = write_table(folder / "check.csv", x=others, value=held_out)
    summary = command("estimate", model, data, "--check", check, "-o", folder / "out")
    table = np.genfromtxt(folder / "out/check.csv", delimiter=",", names=True)
    figures, misses = summary["check"], table["prediction"] - held_out
    assert figures["rms_error"] == pytest.approx(np.sqrt(np.mean(misses**2)))
    assert figures["coverage"] == np.mean((table["band_low"] < held_out) & (held_out < table["band_high"])) > 0.88
    plain = np.linalg.norm(np.interp(others, x, fitted) - held_out) / np.linalg.norm(held_out)
    assert figures["baselines"]["mean"] > figures["baselines"]["interpolation"] == pytest.approx(plain)
    assert summary["sigma"] == {"rms": pytest.approx(0.02, rel=0.25), "stated": False}
    assert not [warning for warning in summary["warnings"] if "identify" not in warning]

    wavy = write_table(folder / "wavy.csv", x=others, value=held_out + 0.1 * np.sin(30 * others))
    warned = " ".join(command("estimate", model, data, "--check", wavy, "-o", folder / "out")["warnings"])
    assert "bands hold only" in warned
    assert "held-out residuals have structure" in warned
    assert (
        "residuals have structure"
        in command("estimate", model, wavy, "--regularization", "inf", "-o", folder / "out")["warnings"][0]
    )


def test_run_measures_errors_against_the_variation(folder):
    command("new", folder / "hot")
    (folder / "hot.py").write_text((folder / "hot.py").read_text().replace("dirichletbc(20.0", "dirichletbc(1e6"))
    errors = command("run", folder / "hot.py", "--trials", 8, "-o", folder / "out")["errors"]["pbdw"]
    assert errors["mean"] < 1e-6 < 1e-4 < errors["of_variation"] < 0.01
    assert " 0.00%" not in (folder / "out/report.html").read_text().partition("<script")[0]
