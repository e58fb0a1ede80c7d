"""The command line's grammar and help. It needs no DOLFINx."""

import argparse
import sys
from pathlib import Path
from typing import Any

from .. import __version__
from . import values

_OVERVIEW = """examples:
  femda run fin                              see the whole job on a built-in problem
  mpirun -n 4 femda train plate.py -o plate.h5
  femda estimate plate.h5 readings.csv -o results

PETSc options, such as -pde_ksp_type cg or -femda_riesz_ksp_view, go last and reach the solvers."""

_EXTENDED: dict[str, Any] = {"action": "extend", "default": []}


def parser(speaks: bool) -> argparse.ArgumentParser:
    """Of several ranks, only one `speaks`."""

    class Parser(argparse.ArgumentParser):
        def _print_message(self, message: str, file: Any = None) -> None:
            if speaks:
                (file or sys.stderr).write(message)

    layout: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    description = "Reconstruct a whole field from a few sensors and a parametrised PDE."
    top = Parser(prog="femda", description=description, epilog=_OVERVIEW, **layout)
    top.add_argument("--version", action="version", version=f"femda {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *examples: str) -> argparse.ArgumentParser:
        epilog = "examples:\n" + "\n".join(f"  {example}" for example in examples)
        sub = commands.add_parser(name, help=summary, description=summary, epilog=epilog, **layout)
        sub.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        return sub

    run = command(
        "run",
        "train, estimate unseen states from simulated readings, and report",
        "femda run fin",
        "mpirun -n 2 femda run plate.py --modes 8 -o results",
    )
    _training(run)
    run.add_argument("--trials", type=int, metavar="K", help="unseen parameter values to try")
    _estimating(run)

    train = command(
        "train",
        "solve a problem for many parameters, and save the model",
        "femda train fin -o fin.h5",
        "femda train nozzle -o nozzle.h5 --snapshots 16 --set resolution=0.5 --set flow=0.9,1.1",
    )
    _training(train)
    train.add_argument("-o", "--output", type=Path, required=True, metavar="MODEL", help="the model file to write")
    train.add_argument("--restart", action="store_true", help="discard the solves of an earlier training")
    train.add_argument("--keep", action="store_true", help="keep the solves, so that more --snapshots can be added")
    train.add_argument(
        "--until",
        type=float,
        metavar="ERROR",
        help="solve where the model is worst, until held-out error is this small",
    )
    train.add_argument(
        "--field", action="append", default=[], metavar="NAME", help="an array to take from imported states"
    )
    train.add_argument("--parameters", type=Path, metavar="FILE", help="a table with a row for each imported state")
    train.add_argument("--mesh", type=Path, metavar="FILE", help="the mesh of a NumPy or MAT matrix of states")
    train.add_argument("--dry-run", action="store_true", help="only say how imported states are understood")
    train.add_argument("--time-step", metavar="SPAN", help="between imported states, as in 0.5 or 10min; or none")
    train.add_argument(
        "--input",
        action="append",
        default=[],
        metavar="NAME",
        help="a column of --parameters that drives the transient",
    )
    _model_units(train)

    estimate = command(
        "estimate",
        "reconstruct fields from a table of readings",
        "femda estimate nozzle.h5 piv.csv --check held_out.csv --drop-outside",
        "femda estimate fin.h5 log.csv --sensors thermometers.csv --frames 0:1000:100",
        "femda estimate ice.h5 log.csv --forecast 24h",
        "logger | femda estimate ice.h5 - --follow --serve 8000 -o live",
    )
    estimate.add_argument("model", type=Path, metavar="MODEL")
    _reconstructing(estimate)
    _choosing(estimate)
    _series(estimate)
    _estimating(estimate)
    _tables(estimate)

    identify = command(
        "identify",
        "find a problem's parameters and fields from a table, by solving it again and again",
        "femda identify plate.py displacements.csv -o results",
        "femda identify fin log.csv --given power=5",
    )
    _solving(identify)
    identify.set_defaults(history=None, forecast=None, follow=False, serve=None, idle=None, groups=None)
    ensemble = command(
        "filter",
        "follow a transient with an ensemble filter, which solves the problem between the frames",
        "mpirun -n 4 femda filter wake probes.csv --members 32 --forecast 0.3",
        "logger | femda filter battery - --follow -o live",
    )
    _solving(ensemble)
    ensemble.add_argument("--members", type=int, default=40, metavar="N", help="states in the ensemble (default 40)")
    ensemble.add_argument(
        "--localization", type=float, metavar="D", help="a length beyond which a reading has little say"
    )
    ensemble.add_argument("--groups", type=int, metavar="G", help="groups of ranks that solve side by side")
    _series(ensemble)

    export = command(
        "export",
        "freeze an estimator on a table of usual readings, and write it as an ONNX file that runs without femda",
        "femda export fin.h5 log.csv -o twin.onnx --outputs places.csv --quantities",
        "femda export ice.h5 log.csv -o filter.onnx",
    )
    export.add_argument("model", type=Path, metavar="MODEL")
    _reading(export)
    export.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the ONNX file to write")
    export.add_argument("--outputs", type=Path, metavar="FILE", help="a table of sensors (default: the whole field)")
    export.add_argument("--quantities", action="store_true", help="give the model's quantities, after any --outputs")
    export.add_argument("--history", choices=["filter", "none"], help="default: the filter, given dynamics and times")
    _choosing(export)
    _weighing(export)
    _tables(export)

    place = command(
        "place",
        "choose where sensors should go",
        "femda place fin.h5 -m 16 -o sensors.csv --boundary surface --spacing 0.004",
        "femda place fin.h5 -m 20 -o sensors.csv --installed old.csv --candidates holes.csv",
    )
    place.add_argument("model", type=Path, metavar="MODEL")
    place.add_argument(
        "-m", "--count", type=int, metavar="M", help="sensors in all, with the installed ones (default: the modes')"
    )
    place.add_argument(
        "-o", "--output", type=Path, default=Path("sensors.csv"), metavar="FILE", help="default sensors.csv"
    )
    source = place.add_mutually_exclusive_group()
    source.add_argument(
        "--candidates", type=Path, metavar="FILE", help="a table of sensors (default: the whole domain)"
    )
    source.add_argument("--boundary", metavar="NAME", help="a group of the mesh's facets, or all")
    place.add_argument("--component", metavar="NAME", help="what sensors in the domain or on a boundary read")
    place.add_argument("--installed", type=Path, metavar="FILE", help="sensors to keep")
    place.add_argument("--spacing", type=float, default=0.0, metavar="D", help="the least distance between sensors")
    place.add_argument(
        "--rule", choices=["error", "beta", "geim"], help="least expected error; grow β (default); or GEIM's"
    )
    place.add_argument("--quantity", metavar="NAME", help="a quantity or peak whose error counts; implies --rule error")
    place.add_argument("--sigma", type=float, help="the sensors' noise, in the field's unit (default: the model's)")
    place.add_argument("--modes", type=int, metavar="N", help="use only the first N modes")
    place.add_argument("--given", type=values.known, metavar="NAME=VALUE", help="the shape, if it varies", **_EXTENDED)
    _tables(place)

    info = command("info", "describe a model file", "femda info fin.h5")
    info.add_argument("model", type=Path, metavar="MODEL")
    command("list", "list the built-in problems", "femda list")
    new = command(
        "new", "write a commented problem module that runs as it stands", "femda new plate", "femda run plate.py"
    )
    new.add_argument("name", metavar="NAME", help="the file is NAME.py")
    command("doctor", "check DOLFINx, PETSc, mpirun and the C compiler", "femda doctor")
    return top


def _training(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "problem",
        metavar="PROBLEM",
        help="a built-in name or a Python file; for train also another solver's results",
    )
    sub.add_argument("--snapshots", type=int, metavar="K", help="parameter values to solve for")
    sub.add_argument("--modes", type=int, metavar="N", help="modes to keep")
    sub.add_argument("--tolerance", type=float, help="or as many modes as this relative error needs")
    sub.add_argument("--centre", action=argparse.BooleanOptionalAction, help="take the snapshots' mean out before POD")
    sub.add_argument("--groups", type=int, metavar="G", help="groups of ranks that solve side by side")
    sub.add_argument(
        "--memory", type=values.size, metavar="SIZE", help="keep snapshots on disk, and POD within this, as in 4GB"
    )
    sub.add_argument("--skip-diverged", action="store_true", help="go on without the solves that diverge")
    _sampling(sub)


def _sampling(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--seed", type=int, default=0, metavar="S", help="of all sampling (default 0)")
    sub.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a setting, or a parameter's range"
    )


def _reading(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("data", type=Path, metavar="DATA", help="a table, an image, or a folder of frames")
    sub.add_argument("--sensors", type=Path, metavar="FILE", help="the sensors that DATA's columns name")
    sub.add_argument("--drop-outside", action="store_true", help="leave out sensors that miss the mesh")
    sub.add_argument(
        "--voxel", type=values.numbers, metavar="A[,B,C]", help="readings are means over boxes of this size"
    )
    sub.add_argument(
        "--calibration", type=Path, metavar="FILE", help="learn the noise model from columns true, measured"
    )
    sub.add_argument("--snap", type=float, metavar="D", help="move sensors that miss the mesh by at most D onto it")
    sub.add_argument(
        "--given", type=values.known, metavar="NAME=VALUE", help="known parameters, as flow=1.0+-0.05", **_EXTENDED
    )


def _reconstructing(sub: argparse.ArgumentParser) -> None:
    _reading(sub)
    sub.add_argument("--check", type=Path, metavar="FILE", help="held-out readings to compare with")
    sub.add_argument(
        "--frames",
        type=values.frames,
        metavar="LIST",
        help="fields to write: 0,5,10:20:2, all or none (default 0:20, or a spectrum's peaks)",
    )
    several: dict[str, Any] = {"action": "append", "default": []}
    sub.add_argument("--derived", metavar="FORMULA", help="a field to write, as 'gradient(T)'; or none", **several)
    sub.add_argument("--peak", metavar="FORMULA", help="a peak to report, as 'max(T)' or 'min(T, wall)'", **several)
    sub.add_argument("--limit", metavar="NAME>VALUE", help="its probability in each frame, as 'max(T)>80'", **several)
    sub.add_argument("--no-report", dest="report", action="store_false", help="write only tables and fields")
    sub.add_argument("--dry-run", action="store_true", help="only say how DATA is understood")


def _series(sub: argparse.ArgumentParser) -> None:
    timing = sub.add_argument_group("a series in time")
    timing.add_argument(
        "--history", choices=["smoother", "filter", "none"], help="default: the smoother, given dynamics and times"
    )
    timing.add_argument("--forecast", metavar="SPAN", help="look so far beyond the last frame, as in 24h")
    timing.add_argument("--follow", action="store_true", help="append to frames.csv as DATA grows; - is standard input")
    timing.add_argument("--serve", type=int, metavar="PORT", help="while following, show a live page at localhost:PORT")
    timing.add_argument(
        "--idle", type=float, metavar="SECONDS", help="stop following once nothing has come for so long"
    )


def _solving(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("problem", metavar="PROBLEM", help="a built-in name or a Python file")
    _reconstructing(sub)
    _sampling(sub)
    _results(sub)
    _sigma(sub)
    sub.add_argument("--restart", action="store_true", help="discard the solves of a run that was killed")
    _tables(sub)


def _results(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "-o", "--output", type=Path, default=Path("femda-output"), metavar="DIR", help="default femda-output"
    )


def _choosing(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--method", choices=["pbdw", "bpbdw", "spbdw"], type=str.lower, help="by default, the fullest that applies"
    )
    sub.add_argument("--modes", type=int, metavar="N", help="use only the first N modes")


def _sigma(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--sigma", type=float, help="the noise's standard deviation, in the field's unit")


def _estimating(sub: argparse.ArgumentParser) -> None:
    _results(sub)
    sub.add_argument(
        "--regularization", type=values.regularization, metavar="XI", help="auto (default); 0 is the paper's form"
    )
    _weighing(sub)
    sub.add_argument("--corrections", type=int, metavar="K", help="steps of bias correction: 1 is the paper's form")
    sub.add_argument("--jumps", type=int, metavar="K", help="sPBDW: their number; by default it is found")
    sub.add_argument("--search", choices=["joint", "paper"], help="sPBDW: how atoms are chosen (default joint)")


def _weighing(sub: argparse.ArgumentParser) -> None:
    _sigma(sub)
    sub.add_argument(
        "--bounds", action=argparse.BooleanOptionalAction, help="keep coefficients in the snapshots' range"
    )
    sub.add_argument(
        "--noise",
        type=values.noise,
        metavar="SPEC",
        help="auto, to learn the bias; a known one, as alpha=0.1,offset=0,sigma=0.01,nyquist=0.5; or none",
    )
    picks: dict[str, Any] = {"type": values.words, "default": [], "metavar": "A,B"}
    sub.add_argument(
        "--trusted", action="extend", help="for --noise auto: sensors without bias; 'T*' is a pattern", **picks
    )
    sub.add_argument("--group", action="append", help="for --noise auto: sensors that share one bias", **picks)
    sub.add_argument("--robust", action="store_true", default=None, help="expect many outliers, and leave them out")


def _model_units(sub: Any) -> None:
    what = "the unit of the model's `length` or of a field, where it declares none"
    sub.add_argument("--model-unit", type=values.pair, action="append", default=[], metavar="NAME=UNIT", help=what)


def _tables(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("reading tables")
    several: dict[str, Any] = {"action": "extend", "default": []}
    group.add_argument(
        "--column", type=values.pairs, metavar="NAME=THEIRS", help="map a column, as in x=PosX or value=3", **several
    )
    group.add_argument(
        "--unit", type=values.pairs, metavar="NAME=UNIT", help="a column's unit, as in x=mm,y=mm", **several
    )
    _model_units(group)
    group.add_argument(
        "--names", type=values.words, metavar="A,B,C", help="the columns of a table without a header", **several
    )
    group.add_argument("--ignore", type=values.words, metavar="A,B", help="columns to leave out", **several)
    group.add_argument(
        "--missing", type=values.words, metavar="CODE", help="what means no reading, as in --missing=-9999", **several
    )
    group.add_argument("--encoding", help="such as cp1250; by default it is found")
    group.add_argument("--delimiter", type=values.delimiter, help="a character, tab or space; by default it is found")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="point or comma; by default it is found")
    group.add_argument("--dates", choices=["dmy", "mdy", "ymd"], help="day, month or year first")
    group.add_argument("--zone", metavar="NAME", help="of times that state none, as in Europe/Berlin or +01:00")
    group.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, or a file's array, group, series or field")
    group.add_argument(
        "--convention", choices=["plus", "minus"], help="complex readings go with exp(+iωt) (default) or exp(−iωt)"
    )
    numbers: dict[str, Any] = {"type": values.numbers, "default": []}
    group.add_argument(
        "--pixel",
        metavar="DX[,DY]",
        help="an image's pixel, in the mesh's unit; with DX alone, rows run down",
        **numbers,
    )
    group.add_argument("--origin", metavar="X,Y[,Z]", help="the centre of its first pixel", **numbers)
    group.add_argument(
        "--rotate", metavar="DEGREES", help="turn the table's places and vectors about z; or about x,y,z", **numbers
    )
    group.add_argument("--shift", metavar="X,Y[,Z]", help="and then move them, as in --shift=-0.1,0", **numbers)
