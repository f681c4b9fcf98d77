"""The commands and their flags. Nothing heavy is imported here, so that --help is quick."""

import argparse
from typing import Any, NoReturn

from mpibreg import values
from mpibreg.errors import InputError
from mpibreg.version import VERSION

EXAMPLES = ("paper", "tomography", "emission", "deblur", "scan", "least-squares", "nonnegative", "hellinger", "phase")
PANELS = ("convergence", "delays", "timeline", "solution", "comparison", "smoothing")
COMMANDS = {
    "solve": "solve a problem, on MPI ranks or in this process (the default command)",
    "deblur": "sharpen an image or a stack, with nothing to tune",
    "reconstruct": "turn a parallel-beam scan into a volume, with nothing to tune",
    "inspect": "show a run's status, accuracy, settings and delays",
    "plot": "draw convergence, delays, a timeline and the solution",
    "export": "write a run's solution as an array, a table or an image",
    "convert": "turn a matrix and data into a problem file",
    "generate": "make an example problem file",
    "simulate": "solve on a simulated clock, with no MPI",
    "replay": "redo a run from its order of arrivals, and compare",
}
_USES = {
    "solve": """\
  mpiexec -n 11 python -m mpibreg                      the paper's problem
  mpiexec -n 65 python -m mpibreg problem.h5 -o run.h5 --resume
  mpibreg --matrix A.npz --data b.csv --shape 100x100 --smooth 2
  mpibreg --data image.tif --psf psf.tif --smooth auto""",
    "deblur": "  mpibreg deblur image.tif psf.tif -o sharp.tif\n  mpibreg deblur stars.fits gaussian:3.2 -o sharp.fits",
    "reconstruct": "  mpibreg reconstruct scan.h5 -o volume.tif\n"
    "  mpibreg reconstruct 'view_*.tif' --flat flats.tif --angles 0:180 --slices 500:508 -o look.tif",
    "inspect": "  mpibreg inspect run.h5\n  mpibreg inspect run.h5 --follow",
    "plot": "  mpibreg plot fast.h5 async.h5 -o figure.png\n  mpibreg plot run.h5 --only solution -o x.pdf",
    "export": "  mpibreg export run.h5 -o x.npy\n  mpibreg export run.h5 -o image.tif",
    "convert": "  mpibreg convert --matrix A.mtx --data b.csv -o problem.h5",
    "generate": "  mpibreg generate tomography --size 128 -o problem.h5",
    "simulate": "  mpibreg simulate problem.h5 --workers 1000 --hiccups 0.02:30 -o run.h5",
    "replay": "  mpibreg replay run.h5\n  mpibreg replay run.h5 moved/problem.h5",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def build(command: str) -> Parser:
    epilog = f"examples:\n{_USES[command]}"
    if command == "solve":
        listed = "\n".join(f"  {name:13}{text}" for name, text in COMMANDS.items())
        epilog += f"\n\ncommands, each with its own --help:\n{listed}\n\nexit codes:\n"
        epilog += "  0 solved or a limit reached, 1 failed, 2 bad input, 3 diverged, 75 interrupted"
    parser = Parser(
        prog=f"mpibreg {command}",
        usage=f"mpibreg {_ARGUMENTS[command]} [options]",
        description=COMMANDS[command][0].upper() + COMMANDS[command][1:] + ".",
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mpibreg {VERSION}")
    parser.set_defaults(command=command)
    for add_flags in _FLAGS[command]:
        add_flags(parser)
    return parser


def _switch(group: Any, flag: str, text: str) -> None:
    group.add_argument(flag, action="store_true", default=None, help=text)


def _files(parser: Parser) -> None:
    group = parser.add_argument_group(
        "input", "Arrays: .npy, .npz, HDF5, .mtx, .mat, text, TIFF, FITS, PNG. FILE:NAME picks one."
    )
    group.add_argument("problem", nargs="?", help="a problem file")
    group.add_argument("--matrix", metavar="FILE", help="A, with a row for each measurement")
    group.add_argument("--psf", metavar="FILE", help="a point-spread function in place of A, or gaussian:FWHM")
    group.add_argument("--data", metavar="FILE", help="b: a row, a column or an image")
    _with_the_data(group)


def _picture(parser: Parser) -> None:
    group = parser.add_argument_group("input", "TIFF, FITS, PNG, .npy and the other formats of solve.")
    group.add_argument("data", metavar="image", help="an image, a volume or a stack of them")
    group.add_argument("psf", nargs="?", help="its point-spread function, or gaussian:FWHM in pixels")
    group.add_argument("--psf", default=argparse.SUPPRESS, dest="psf_flag", metavar="FILE", help="the same")
    _with_the_data(group)


def _scan(parser: Parser) -> None:
    group = parser.add_argument_group(
        "input", "Data Exchange, NXtomo, or an array of (view, slice, bin) or (view, bin)."
    )
    group.add_argument("data", metavar="scan", help="a file, or a folder or a quoted pattern of TIFF files")
    group.add_argument(
        "--angles", metavar="FILE", help="or FIRST:LAST in degrees, the last left out (default: the file's)"
    )
    group.add_argument(
        "--flat", metavar="FILE", help="flat fields, or their level. With none, the scan is line integrals"
    )
    group.add_argument("--dark", metavar="FILE", help="dark fields, or their level")
    group.add_argument("--center", type=float, metavar="BIN", help="the rotation axis, counted from 0 (default: found)")
    group.add_argument("--slices", type=values.span, metavar="FIRST:LAST", help="only these, with the last left out")
    _switch(group, "--keep-rings", "leave the detector's stripes in")
    group.add_argument(
        "--slab", type=values.count, metavar="SLICES", help="the most that a rank holds (default: 4 to 32)"
    )
    _with_the_data(group)


def _imaging(parser: Parser) -> None:
    group = parser.add_argument_group("images", "For a problem with a PSF.")
    group.add_argument(
        "--border", choices=("open", "zero"), help="light comes from outside the frame (default), or not"
    )
    group.add_argument("--axes", help="the data's, such as CZYX (default: the file's)")
    group.add_argument("--offset", type=float, help="counts are (value - offset) / gain")
    group.add_argument("--gain", type=float, help="values for each count (default 1)")
    group.add_argument("--saturation", type=float, metavar="VALUE", help="values from this up are left out")
    group.add_argument(
        "--pedestal", type=values.number_or_auto, metavar="LEVEL", help="take this, or auto, off the PSF"
    )
    group.add_argument("--tile", type=values.count, metavar="PIXELS", help="solve in tiles (default: only huge frames)")


def _with_the_data(group: Any) -> None:
    group.add_argument("--background", metavar="FILE", help="r, added to Ax: a file or a number")
    group.add_argument("--mask", metavar="FILE", help="nonzero at the measurements to leave out; or nan")
    group.add_argument("--weights", metavar="FILE", help="of each measurement's square in least-squares")
    group.add_argument("--support", metavar="FILE", help="nonzero where x may be; it is 0 elsewhere")


def _model(parser: Parser) -> None:
    group = parser.add_argument_group("objective", "A problem file may set these. Flags win.")
    group.add_argument(
        "--loss",
        metavar="NAME",
        help="poisson, kl, least-squares or phase (default: poisson; least-squares for a scan)",
    )
    group.add_argument(
        "--geometry",
        metavar="NAME",
        help="entropy, burg, euclidean, hellinger or quartic (default: the loss's own)",
    )
    _switch(group, "--nonnegative", "keep x >= 0 in least squares")
    group.add_argument("--l1", type=float, metavar="LAMBDA", help="weight of the l1 penalty (default 0)")
    group.add_argument("--shape", type=values.shape, metavar="HxW", help="x is an image or a volume")
    group.add_argument(
        "--smooth",
        type=values.number_or_auto,
        metavar="BETA",
        help="weight of the penalty on neighbours' differences, or auto",
    )
    group.add_argument("--edge", type=float, metavar="DELTA", help="differences above this are edges, and are kept")
    group.add_argument("--penalty", metavar="NAME", help="quadratic (default), or relative for relative differences")
    group.add_argument("--gamma", type=float, help="how much the relative penalty keeps edges (default 2)")
    group.add_argument("--epsilon", type=float, help="its floor (default: 1%% of the constant x that fits the counts)")
    group.add_argument("--storage", choices=("float32", "float64"), help="precision of A (default: as in the file)")


def _method(parser: Parser) -> None:
    group = parser.add_argument_group("method")
    group.add_argument("--algorithm", metavar="NAME", help="fast (the default, where it applies), async, sync or piag")
    group.add_argument("--step", type=float, help="step as a multiple of 1/L; not used by fast (default 0.99)")
    group.add_argument(
        "--grace",
        type=float,
        help="how much slower a worker may be and still be waited for by fast; inf is synchronous (default 0.25)",
    )
    group.add_argument("--x0", metavar="FILE", help="starting point, or a run log (default: constant)")
    group.add_argument(
        "--balance",
        action=argparse.BooleanOptionalAction,
        help="share out the rows by the workers' measured speeds (default: for fast)",
    )
    group = parser.add_argument_group("stopping")
    group.add_argument("--tol", type=float, help="relative accuracy; 0 runs to a limit (default 1e-4)")
    group.add_argument("--max-iterations", type=values.count, metavar="N", help="arrivals (default 1e7)")
    group.add_argument(
        "--max-time",
        type=values.duration,
        metavar="TIME",
        help="seconds, 15m, 1:30:00 or 2-12 (default 7 days)",
    )
    group = parser.add_argument_group("emulation")
    group.add_argument(
        "--pace", type=float, metavar="SECONDS", help="least time for a gradient on an even share of the rows"
    )
    group.add_argument("--slow", type=values.slowdowns, metavar="RANK:FACTOR,...", help="slow some ranks down, or none")


def _cluster(parser: Parser) -> None:
    group = parser.add_argument_group("batch runs")
    _switch(group, "--resume", "continue the log from its checkpoint, or start it")
    group.add_argument(
        "--checkpoint-every",
        type=values.duration,
        metavar="TIME",
        help="longest time between checkpoints (default 60)",
    )
    group.add_argument(
        "--stall-timeout",
        type=values.duration,
        metavar="TIME",
        help="silence after which the others take a worker's rows",
    )
    _switch(group, "--drop-stalled", "leave those rows out instead, which changes the problem")
    group.add_argument(
        "--heartbeat-timeout",
        type=values.duration,
        metavar="TIME",
        help="after which a rank that gives no sign of life is lost (default 30)",
    )
    _switch(group, "--alone", "run in this process, whatever launcher started it")
    group.add_argument(
        "--threads", type=values.count, metavar="N", help="for each worker (default: its share of the cores)"
    )


def _simulation(parser: Parser) -> None:
    group = parser.add_argument_group("simulated cluster", "A gradient takes --pace seconds, by default 0.001.")
    group.add_argument("--workers", type=values.count, metavar="M", help="how many (default 10)")
    group.add_argument(
        "--hiccups",
        type=values.hiccups,
        metavar="CHANCE:FACTOR",
        help="some gradients take FACTOR times as long",
    )
    group.add_argument("--jitter", type=float, metavar="SIGMA", help="log-normal noise on every time")
    group.add_argument(
        "--growth",
        type=float,
        metavar="RATE",
        help="the last worker's c-th gradient takes 1 + RATE c times as long",
    )
    group.add_argument(
        "--message-cost",
        type=values.message_cost,
        metavar="CENTRAL:TRANSIT",
        help="seconds of rank 0, and of the network, for an order and its reply",
    )
    group.add_argument("--seed", type=int, help="for hiccups and jitter (default 0)")


def _log(parser: Parser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o",
        "--output",
        dest="log",
        metavar="FILE",
        help="the run log (default: a fresh name under results/)",
    )
    _logging(parser, group)


def _result(parser: Parser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="the result: .tif, .fits, .h5, .npy or .png"
    )
    group.add_argument("--log", metavar="FILE", help="the run log (default: NAME.log.h5 beside the result)")
    _logging(parser, group)


def _logging(parser: Parser, group: Any) -> None:
    _switch(group, "--overwrite", "replace existing output")
    group.add_argument("--log-every", type=values.count, metavar="N", help="store every Nth iterate (default: thinned)")
    group.add_argument("--progress", choices=("bar", "lines"), help="default: a bar on a terminal, else lines")
    _switch(group, "--quiet", "print only warnings and errors")
    parser.add_argument("--config", metavar="FILE", help="a TOML file of these options; flags win")


def _output(parser: Parser) -> None:
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="the file to write; its suffix gives the format"
    )
    _switch(parser, "--overwrite", "replace an existing file")


def _run(parser: Parser) -> None:
    parser.add_argument("run", help="a run log")


def _inspect(parser: Parser) -> None:
    _switch(parser, "--json", "print JSON; with --follow, a line for each checkpoint")
    _switch(parser, "--follow", "keep reporting until the job ends")
    _switch(parser, "--all", "list every worker")
    _switch(parser, "--exit-code", "exit as the run did, and with 75 if it is unfinished")


def _plot(parser: Parser) -> None:
    parser.add_argument("runs", nargs="+", metavar="run", help="run logs; all panels but convergence show the first")
    parser.add_argument("--only", action="append", choices=PANELS, help="draw this panel; may be repeated")


def _export(parser: Parser) -> None:
    parser.add_argument("--shape", type=values.shape, metavar="HxW", help="default: the run's")


def _generate(parser: Parser) -> None:
    parser.add_argument("example", choices=EXAMPLES)
    parser.add_argument("--size", type=values.count, metavar="N", help="unknowns, or the side of the image")
    parser.add_argument("--rows", type=values.count, metavar="M", help="measurements; for tomography, about that many")
    parser.add_argument("--slices", type=values.count, metavar="N", help="of a scan")
    parser.add_argument("--seed", type=int, default=0)


_FLAGS = {
    "solve": (_files, _imaging, _model, _method, _cluster, _log),
    "deblur": (_picture, _imaging, _model, _method, _cluster, _result),
    "reconstruct": (_scan, _model, _method, _cluster, _result),
    "simulate": (_files, _imaging, _model, _method, _simulation, _log),
    "inspect": (_run, _inspect),
    "plot": (_plot, _output),
    "export": (_run, _output, _export),
    "convert": (_files, _imaging, _model, _output),
    "generate": (_generate, _output),
    "replay": (_run, _files),
}
_ARGUMENTS = {
    "solve": "[solve] [problem.h5]",
    "simulate": "simulate [problem.h5]",
    "deblur": "deblur IMAGE PSF -o FILE",
    "reconstruct": "reconstruct SCAN -o FILE",
    "inspect": "inspect run.h5",
    "plot": "plot run.h5 [more.h5 ...] -o FILE",
    "export": "export run.h5 -o FILE",
    "convert": "convert --matrix FILE --data FILE -o FILE",
    "generate": "generate EXAMPLE -o FILE",
    "replay": "replay run.h5 [problem.h5]",
}
