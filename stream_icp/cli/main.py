"""The `stream-icp` command. Each subcommand imports its heavy parts only when it runs, so that help is quick."""

import io
import logging
import os
import sys
from importlib.metadata import version
from typing import Annotated, NoReturn

import typer

from stream_icp.cli.demo import demo
from stream_icp.cli.discard import discard
from stream_icp.cli.erase import erase
from stream_icp.cli.evaluate import evaluate
from stream_icp.cli.explain import explain
from stream_icp.cli.fit import fit
from stream_icp.cli.models import models
from stream_icp.cli.recalibrate import recalibrate
from stream_icp.cli.refit import refit
from stream_icp.cli.report import report
from stream_icp.cli.review import review
from stream_icp.cli.run import run
from stream_icp.cli.serve import serve
from stream_icp.errors import InputError, StreamICPError
from stream_icp.monitoring.logs import report_failure

logger = logging.getLogger(__name__)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
for command in (demo, fit, evaluate, run, serve, report, explain, refit, recalibrate, review, models, discard, erase):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"stream-icp {version('stream-icp')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")] = False,
) -> None:
    """Screen transactions with conformal p-values, and flag them with the false discovery rate under control.

    Any option can also be a STREAM_ICP_* variable, or a key in the TOML file that --config names.
    """


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 on success, 2 on bad usage or input and 1 otherwise, after one plain message."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack the letters of a column's name
    try:
        app(arguments, prog_name="stream-icp")
    except StreamICPError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        _fail(f"{error.filename}: {cause}." if error.filename else f"{cause}.", 1)
    except MemoryError:
        _fail("This command ran out of memory. Give it fewer rows or columns, or more memory.", 1)
    except ModuleNotFoundError as error:
        _fail(f"This command needs {error.name}, which is not installed.", 1)
    except Exception as error:
        logger.debug("The unexpected error", exc_info=True)
        _fail(f"Unexpected {type(error).__name__}: {error}. STREAM_ICP_LOG_LEVEL=debug shows where.", 1)


def _fail(message: str, status: int) -> NoReturn:
    report_failure(message)
    sys.exit(status)
