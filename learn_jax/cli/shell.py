"""What the commands share: messages, exit codes, file options and the compilation cache."""

import argparse
import ctypes
import io
import os
import re
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from learn_jax.errors import DataWarning, InputError

if TYPE_CHECKING:
    from learn_jax.data.formats.request import File

READING = ("decimal", "encoding", "sheet")
LOST = (
    "Another process of this run has ended, or cannot be reached. Start all of them again with the same commands, "
    "and the run goes on from its checkpoints."
)
# JAX's default, and ours. Past the size, the programs that were used longest ago make room.
_CACHE = {"jax_persistent_cache_min_compile_time_secs": (1.0, 0.1), "jax_compilation_cache_max_size": (-1, 2**28)}


def add_reading_flags(parser: argparse.ArgumentParser, tables: tuple[str, ...] = ()) -> None:
    """The flags that settle what a file leaves open. Each of several `tables` may have its own sheet."""
    group = parser.add_argument_group("only if a message asks for them")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: '.' or ','")
    group.add_argument("--encoding", metavar="NAME", help="the code page of text files, such as cp1251")
    group.add_argument("--sheet", metavar="NAME", help="the Excel sheet")
    for name in tables:
        group.add_argument(f"--{name}-sheet", metavar="NAME", help=f"that of the {name} table alone")


def named_file(given: Mapping[str, Any], name: str) -> "File | None":
    """The file under `name` in the flags or a config file's [data], with its reading options."""
    from learn_jax.data.formats.request import File

    sheet = given.get(f"{name}_sheet", None) or given.get("sheet")
    return File(Path(given[name]), given.get("decimal"), given.get("encoding"), sheet) if given.get(name) else None


def use_compilation_cache() -> None:
    """Keep compiled programs between runs, in the user's cache folder. What the user has set in JAX stands."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"]:
        return
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    jax.config.update("jax_compilation_cache_dir", str(home / "learn_jax" / "programs"))
    for name, (default, ours) in _CACHE.items():
        if name.upper() not in os.environ and jax.config.values[name] == default:
            jax.config.update(name, ours)


def join_processes(
    coordinator: str | None, processes: int | None, process: int | None, bind: str | None = None
) -> None:
    """Join the other processes of a run over several hosts, if the flags name any."""
    if coordinator is None and processes is None and process is None and bind is None:
        return
    if coordinator is None or processes is None or process is None or not 0 <= process < processes:
        raise InputError("Give --coordinator, --processes N and a --process from 0 to N - 1, all three together.")
    if bind and re.search(r"^[^:]*:\d*$|\]:", bind):
        raise InputError(f"Give --bind an address without a port, not {bind!r}. The port is that of --coordinator.")
    from learn_jax.training.devices import join

    join(coordinator, processes, process, bind)
    if process and os.name == "posix":
        # JAX aborts in a thread of its own when process 0 is lost. A handler set by `signal` would never run.
        ctypes.CDLL(None).signal(signal.SIGABRT, _aborted)


def run(command: Callable[[], None]) -> int:
    """Run a command. Bad input prints its message alone, and gives exit code 2."""

    shown = set[str]()

    def show(message: Any, *_: Any) -> None:
        # The filter "once" forgets whenever any code changes the filters.
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A terminal may lack the letters of a column's name.
    # A request to stop then cleans up as Ctrl-C does.
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    with warnings.catch_warnings():
        warnings.simplefilter("once", DataWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            command()
        except InputError as error:
            print(error, file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("Stopped. Run the same command again to go on.", file=sys.stderr)
            return 130
        finally:
            signal.signal(signal.SIGTERM, earlier)
    return 0


def _leave(code: int) -> NoReturn:
    """End the process at once. On a plain exit, JAX would wait for the others, which wait for this one."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)


@ctypes.CFUNCTYPE(None, ctypes.c_int)
def _aborted(_: int) -> None:
    print(f"JAX has stopped this process. Unless it says otherwise above: {LOST}", file=sys.stderr)
    _leave(2)


def run_among_processes(command: Callable[[], None]) -> int:
    """As `run`, for one of several processes."""
    import jax

    try:
        code = run(command)
    except jax.errors.JaxRuntimeError as error:
        print(f"{LOST} JAX says: {str(error)[-200:]}", file=sys.stderr)
        code = 2
    except Exception:
        traceback.print_exc()
        code = 1
    if code and jax.distributed.is_initialized():
        _leave(code)
    return code
