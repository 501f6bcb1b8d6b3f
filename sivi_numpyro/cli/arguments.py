"""The command line's arguments."""

import argparse
import csv
import math
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NoReturn

PROGRAM = "sivi-numpyro"
# Spelt out here, and checked by a test, because the table of families imports JAX.
FAMILIES = (
    "gaussian, student_t, bernoulli, binomial, betabinomial, poisson, negbinomial, negbinomial1, gamma, "
    "lognormal, weibull, beta, ordered_beta, ordinal, tweedie, zero_inflated_poisson, "
    "zero_inflated_negbinomial, truncated_negbinomial, delta_gamma, delta_lognormal, hurdle_negbinomial, "
    "delta_poisson_link_gamma, occupancy"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{PROGRAM}: error: {message} (see {self.prog} --help)\n")


def _bounded(kind: type, meaning: str, is_valid: Callable[[Any], bool]) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if is_valid(kind(text)):
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {meaning}, not {text!r}")

    return parse


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


_COUNT = _bounded(int, "a positive whole number", lambda value: value > 0)
_SEED = _bounded(int, "a whole number from 0 to 2147483647", lambda value: 0 <= value < 2**31)
_SITES = _bounded(int, "a whole number from 200 to 1000000", lambda value: 200 <= value <= 10**6)
_FINITE = _bounded(float, "a number", math.isfinite)
_POSITIVE = _bounded(float, "a positive number", lambda value: 0 < value < math.inf)
_LEVEL = _bounded(float, "a number between 0 and 1, such as 0.95", lambda value: 0 < value < 1)


def _limit(text: str) -> float | None:
    return None if text == "auto" else _FINITE(text)


def _folds(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _family(text: str) -> str | list[tuple[str, str]]:
    if "=" not in text:
        return text
    pairs = [item.rpartition("=")[::2] for item in next(csv.reader([text], skipinitialspace=True))]
    if not all(map(all, pairs)) or len(dict(pairs)) < len(pairs):
        raise argparse.ArgumentTypeError(f"expected VALUE=NAME once for each source, not {text!r}")
    return [(value.strip(), name.strip()) for value, name in pairs]


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command. A model option that is left out stays None, for the library's default."""
    parser = _Parser(prog=PROGRAM, description="Fit spatial GLMMs and predict from them, with uncertainty.")
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {version(PROGRAM)}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_arguments in (
        ("demo", "simulate counts, fit them, and compare the result with the truth", _demo),
        ("fit", "fit a model to a table and print its summary", _fit),
        ("predict", "predict the rows of a table or the cells of a raster from a saved fit", _predict),
        ("total", "add up predictions, such as a grid's cells for each year", _total),
        ("effect", "show one term of a saved fit: a curve, a map or its levels", _effect),
        ("summary", "print the model, estimates and checks of a saved fit", _summary),
        ("residuals", "test and plot the quantile residuals of a saved fit", _residuals),
        ("marginal", "average the predictions of a saved fit over a table, along one column", _marginal),
        ("cross-validate", "rank formulas or saved fits by their held-out log score", _cross_validate),
        ("report", "write a saved fit's estimates, checks, effects, residuals and maps as HTML", _report),
    ):
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        add_arguments(command)
        command.add_argument("--seed", type=_SEED, default=0, metavar="N", help="random seed (default: 0)")
        command.add_argument("--debug", action="store_true", help="show the traceback of an error")
    return parser


def _demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--sites", type=_SITES, default=50_000, metavar="N", help="a fifth are held out (default: 50000)")
    add("--map", default="sivi-demo.png", metavar="PNG", help="where to save the map (default: %(default)s)")


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", help="CSV, TSV, Parquet, xlsx, GeoPackage, GeoJSON, shapefile or GeoParquet")
    parser.add_argument("formula", help='in quotes, such as "count ~ forest + altitude"')
    parser.add_argument("--out", metavar="FILE", help="save the fit here, as NetCDF, for predict")
    _map_options(parser, "map the fitted mean and sd, without any offset")
    _model_options(parser)("--draws", type=_COUNT, metavar="N", help="number of posterior draws to keep")
    _table_options(parser)


def _model_options(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    """Returns what adds one more option of inference."""
    add = parser.add_argument_group("model").add_argument
    add("--coords", nargs=2, metavar=("X", "Y"), help="columns of x and y, or lon and lat, for a field")
    add(
        "--family",
        type=_family,
        metavar="NAME",
        help=f"one of {FAMILIES} (default: gaussian); with --source, VALUE=NAME,VALUE=NAME",
    )
    add("--link", help="cloglog or probit, in place of the logit")
    add(
        "--formula",
        dest="formulas",
        nargs=2,
        action="append",
        metavar=("PART", "FORMULA"),
        help='for a part or a parameter of the family, such as detection "~ day"',
    )
    add("--site", metavar="COLUMN", help="the site of each visit, for the occupancy family")
    add("--source", metavar="COLUMN", help="says which of several families a row follows")
    add("--classes", nargs="+", metavar="CLASS", help="of the ordinal family, from the lowest")
    add(
        "--left-censored", metavar="COLUMN", help="true where the value is at most the response; or type <1.9"
    )
    add("--right-censored", metavar="COLUMN", help="true where the value is above the response; or type >100")
    add("--coord-kind", choices=("auto", "lonlat", "projected"), help="default: auto, by names and values")
    add("--offset", metavar="EXPR", help='added on the link scale: a column, or "log(effort)"')
    add("--trials", metavar="COLUMN", help="number of trials, for the binomial family")
    add("--weights", metavar="COLUMN", help="weights of the rows in the likelihood")
    add("--groups", nargs="+", action="extend", metavar="COLUMN", help="a random intercept for each")
    add("--nugget", action="store_true", help="add independent noise at each site")
    add("--rank", type=_COUNT, metavar="N", help="number of basis functions (default: follows the data)")
    add("--range", type=_POSITIVE, help="fix the field's range, in km for lonlat (default: inferred)")
    add("--smoothness", type=_POSITIVE, metavar="NU", help="Matern smoothness of the field (default: 0.5)")
    add("--domain", metavar="FILE", help="polygons that fields stay within, such as the sea")
    add("--neighbours", metavar="FILE", help="for areas(id): a table of pairs, a graph file, or polygons")
    add("--snap", type=_POSITIVE, metavar="DISTANCE", help="polygons this close are neighbours")
    add("--prior", dest="priors", nargs=2, action="append", metavar=("NAME", "LAW"), help="as in the summary")
    _counting_options(add)

    add = parser.add_argument_group("inference").add_argument
    add("--method", choices=("sivi", "nuts", "mh"), default="sivi", help="default: sivi")
    return add


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", help="a file saved by fit --out")
    add("table", help="a table or a GeoTIFF with the fit's coordinates, covariates and offset")
    add("--out", metavar="FILE", help=".csv, .tsv, .csv.gz, .tsv.gz, .parquet, .xlsx, .gpkg or .tif")
    add("--exceed", type=_FINITE, metavar="VALUE", help="add the probability of exceeding VALUE")
    _map_options(parser, "save a map of the mean and the sd")
    _prediction_options(parser)
    _new_row_options(parser)


def _total(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", help="a file saved by fit --out")
    add("table", help="the cells to add up, as for predict")
    add("--weight", type=_number_or_name, default=1.0, help="a number or a column, such as each cell's area")
    add("--by", nargs="+", action="extend", metavar="COLUMN", help="a total for each of their values")
    add("--out", metavar="FILE", help="save the totals as a table")
    add("--plot", metavar="PNG", help="plot the totals with their intervals")
    _prediction_options(parser)
    _new_row_options(parser)


def _effect(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", help="a file saved by fit --out")
    add("term", help='as in the formula, such as "s(depth)", "(1 | site)" or "field"')
    add("table", nargs="?", help="where to map it, as for predict; a field needs one")
    add("--part", metavar="NAME", help="the formula that has the term, where several do")
    add("--exceed", type=_FINITE, metavar="VALUE", help="add the probability that the effect exceeds VALUE")
    add("--out", metavar="FILE", help="save the effect, as predict would")
    add("--plot", metavar="PNG", help="plot the effect with its interval")
    add("--outline", metavar="FILE", help="a GIS file of borders or coasts to draw on maps")
    _new_row_options(parser)


def _summary(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", help="a file saved by fit --out")
    parser.add_argument("--out", metavar="FILE", help="save the estimates as a table")
    _level_option(parser)


def _residuals(parser: argparse.ArgumentParser) -> None:
    add = _fit_and_its_table(parser)
    add("--out", metavar="FILE", help="save the table with its residuals")
    add("--plot", metavar="PNG", help="plot them against quantiles, expected values, covariates and the map")
    add("--outline", metavar="FILE", help="a GIS file of borders or coasts to draw on the map")


def _marginal(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", help="a file saved by fit --out")
    add("table", help="the rows to average over, such as those that were fitted")
    add("column", help="any that the formula reads")
    add("--at", nargs="+", action="extend", metavar="VALUE", help="default: its levels, or over its range")
    add("--out", metavar="FILE", help="save the curve as a table")
    add("--plot", metavar="PNG", help="plot the curve with its interval")
    _prediction_options(parser)
    _new_row_options(parser)


def _cross_validate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", help="as for fit")
    add("models", nargs="+", metavar="model", help="a formula, with the model options below, or a saved fit")
    add("--folds", type=_folds, default=5, help="their number (default: 5), or a column that assigns them")
    add("--blocked", action="store_true", help="hold out spatial blocks instead of random rows")
    add("--forward", metavar="COLUMN", help="predict each of the last --folds times from earlier ones")
    add("--out", metavar="FILE", help="save the ranking as a table")
    _level_option(parser)
    _model_options(parser)
    _table_options(parser)


def _report(parser: argparse.ArgumentParser) -> None:
    add = _fit_and_its_table(parser)
    add("--out", required=True, metavar="HTML", help="the file to write")
    add("--outline", metavar="FILE", help="a GIS file of borders or coasts to draw on maps")
    _level_option(parser)


def _fit_and_its_table(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    parser.add_argument("fit", help="a file saved by fit --out")
    parser.add_argument("table", help="the table that was fitted")
    _counting_options(parser.add_argument)
    _table_options(parser)
    return parser.add_argument


def _counting_options(add: Callable[..., Any]) -> None:
    add("--count-points", action="store_true", help="the response counts the rows in each cell of --rasters")
    add("--window", metavar="FILE", help="with --count-points, the polygons that were searched")
    add("--coarsen", type=_COUNT, metavar="N", help="with --count-points, merge N by N cells")


def _level_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--level", type=_LEVEL, default=0.95, help="of the interval (default: 0.95)")


def _map_options(parser: argparse.ArgumentParser, meaning: str) -> None:
    add = parser.add_argument_group("map").add_argument
    add("--map", metavar="PNG", help=meaning)
    add("--by", metavar="COLUMN", help="a map of the mean for each of its values, such as the year")
    add("--limits", nargs=2, type=_limit, metavar=("LOW", "HIGH"), help="of the colours; either may be auto")
    add("--centre", type=_FINITE, metavar="VALUE", help="diverge from this, such as 1 for a relative risk")
    add("--log", action="store_true", help="colour by the logarithm")
    add("--outline", metavar="FILE", help="a GIS file of borders or coasts to draw on top")


def _prediction_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--scale",
        choices=("response", "link", "observation"),
        default="response",
        help="the expected response (default), the linear predictor, or a new observation",
    )
    add("--part", metavar="NAME", help="one formula of several, such as presence or detection")
    add("--given-detections", action="store_true", help="occupancy given each site's visits in the table")
    add("--no-field", action="store_true", help="leave out the fields and the areas")
    add("--no-groups", action="store_true", help="leave out the random intercepts and slopes")
    add("--no-offset", action="store_true", help="leave out the offset, for a rate or a relative risk")


def _new_row_options(parser: argparse.ArgumentParser) -> None:
    _level_option(parser)
    add = parser.add_argument_group("the rows").add_argument
    add("--coords", nargs=2, metavar=("X", "Y"), help="the columns of the sites, if not those of the fit")
    add("--grid", type=_POSITIVE, metavar="SIZE", help="use cells of this size over the sites or polygons")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="a constant; a,b,c repeats the rows")
    _table_options(parser)


def _table_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("wide tables").add_argument
    add(
        "--wide",
        nargs="+",
        metavar=("KEY", "NAME[=COLUMNS]"),
        help="stack a column for each visit or species: visit y date, or species count=FIRST:LAST",
    )
    add("--join", metavar="FILE", help="a table of more columns, matched by its first one")
    add = parser.add_argument_group("GIS data").add_argument
    add("--crs", help="the true CRS of the table's sites, such as EPSG:27700")
    add(
        "--rasters", nargs="+", action="extend", default=[], metavar="[NAME=]TIF", help="read covariates here"
    )
    add("--polygons", metavar="FILE", help="the shapes of the areas in areas(id)")
    add("--key", metavar="COLUMN", help="the polygons' column of labels, if not named as in areas(id)")
    add = parser.add_argument_group("reading the table (each is detected unless ambiguous)").add_argument
    add("--encoding", metavar="NAME", help="text encoding, such as cp1251")
    add("--decimal", choices=(".", ","), metavar="MARK", help="decimal mark: . or ,")
    add("--sheet", metavar="NAME", help="worksheet of an xlsx file")
    add("--layer", metavar="NAME", help="layer of a GeoPackage; FILE:LAYER also names one")
