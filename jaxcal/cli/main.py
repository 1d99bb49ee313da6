"""The `jaxcal` command. JAX is imported only inside a subcommand, so that `--help` answers at once."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcal._version import __version__
from jaxcal.runtime.errors import CalibrationWarning, InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing result.")]


def _version(asked: bool) -> None:
    if asked:
        print(f"jaxcal {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Calibrate a computer model against measurements."""


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
    """Set JAX up, and turn bad input into one message and exit status 2."""
    import jax

    from jaxcal.runtime.compile import use_persistent_cache

    jax.config.update("jax_enable_x64", True)
    use_persistent_cache()
    log, handler = logging.getLogger("jaxcal"), logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    with warnings.catch_warnings():
        others = warnings.showwarning

        def show(message: Any, category: Any, *rest: Any, **more: Any) -> None:
            if category is CalibrationWarning:
                print(f"warning: {message}", file=sys.stderr)
            else:
                others(message, category, *rest, **more)

        warnings.simplefilter("always", CalibrationWarning)
        warnings.showwarning = show
        try:
            yield
        except (InputError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            raise typer.Exit(130) from None
        finally:
            log.removeHandler(handler)


@app.command()
def run(
    config: ConfigPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    overwrite: Overwrite = False,
) -> None:
    """Calibrate, and write summary.csv."""
    with _reporting():
        from jaxcal.cli.run import run_config

        run_config(config, out, overwrite)


def main() -> None:
    app(prog_name="jaxcal")
