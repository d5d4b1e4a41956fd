"""`--config`: options from a TOML file. Top-level keys serve every command, and `[join]` serves only `join`."""

from collections.abc import Mapping
from pathlib import Path

import click
from click.core import ParameterSource

from lshjoin.errors import InputError, OptionError

# An option on the command line also overrides these from the file, which would contradict it.
_RIVALS = {
    "exact": ("recall", "method", "bands", "rows", "repetitions", "test", "guarantee"),
    "recall": ("exact",),
    "kind": ("packed_bits",),
    "packed_bits": ("kind",),
    "threshold": ("radius",),
    "radius": ("threshold",),
    "method": ("bands", "rows", "repetitions", "hashing"),
}


def _load(ctx: click.Context, param: click.Parameter, path: Path | None) -> None:
    """Check a config file, and make its values the defaults of the current command."""
    if path is None or ctx.resilient_parsing:
        return
    import tomllib

    try:
        document = tomllib.loads(path.read_text("utf-8-sig"), parse_float=str)  # A threshold stays as typed.
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from None
    except (ValueError, RecursionError) as error:
        raise OptionError(f"{path}: not valid TOML in UTF-8 ({error}); mend it") from None
    group = ctx.find_root().command
    commands = {name: _options_of(command) for name, command in getattr(group, "commands", {}).items()}
    tables = {name: table for name, table in document.items() if isinstance(table, dict)}
    general = {key: value for key, value in document.items() if key not in tables}
    if "field" in tables:
        raise OptionError(f"{path}: [field] has single brackets; start each field with [[field]]")
    _check_keys(path, "table", tables, set(commands))
    _check_keys(path, "option", general, set().union(*commands.values()))
    for name, table in tables.items():
        _check_keys(path, f"option of {name}", table, set(commands[name]))
    options = _options_of(ctx.command)
    if ctx.command.name == "index" and general.get("method") != "filters":
        # In a file that was written for release 0.2.0, a top-level `method` is meant for the other commands.
        general.pop("method", None)
    specific = tables.get(str(ctx.command.name), {})
    given = {key.replace("_", "-"): value for key, value in (*general.items(), *specific.items())}
    ctx.default_map = {
        str(options[key].name): _value(path, key, value, options[key])
        for key, value in given.items()
        if key in options
    }


def _options_of(command: click.Command) -> dict[str, click.Option]:
    """The command's options, by their long flags without the leading dashes."""
    options = (param for param in command.params if isinstance(param, click.Option) and param.expose_value)
    return {flag[2:]: option for option in options for flag in option.opts if flag.startswith("--")}


def _check_keys(path: Path, what: str, table: Mapping[str, object], known: set[str]) -> None:
    import difflib

    for key in table:
        if key.replace("_", "-") not in known:
            nearest = difflib.get_close_matches(key.lower(), sorted(known), 1, 0.5)
            remedy = f"did you mean {nearest[0]!r}?" if nearest else "see --help"
            raise OptionError(f"{path}: {key!r} is no {what}; {remedy}")


def _value(path: Path, key: str, value: object, option: click.Option) -> object:
    """Check the type of a TOML value, and convert it to what click would get from the command line."""
    values = value if isinstance(value, list) and option.multiple else [value]
    if option.type is click.UNPROCESSED:  # The option checks its own tables.
        return values
    if any(isinstance(item, list | dict) or isinstance(item, bool) != option.is_flag for item in values):
        expected = "true or false" if option.is_flag else "a number or a string"
        raise OptionError(f"{path}: {key!r} takes {expected}, not {value!r}")
    if option.is_flag:
        return value
    return list(map(str, values)) if option.multiple else str(value)


config_option = click.option(
    "--config",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    is_eager=True,
    expose_value=False,
    callback=_load,
    help="Read options from TOML; the command line wins.",
)


def drop_overridden(values: Mapping[str, object]) -> dict[str, object]:
    """Return `values` without those from a config file that an option on the command line contradicts."""
    source = click.get_current_context().get_parameter_source
    typed = [name for name in _RIVALS if source(name) == ParameterSource.COMMANDLINE]
    rivals = {rival for name in typed for rival in _RIVALS[name]}
    return {
        name: value
        for name, value in values.items()
        if name not in rivals or source(name) != ParameterSource.DEFAULT_MAP
    }
