"""How an option is declared: as a dataclass field that carries all that any interface needs to know of it."""

from collections.abc import Mapping
from dataclasses import field
from typing import Literal, NamedTuple, TypeVar

from lshjoin.options.value_types import ValueType

Section = Literal["Options", "What is similar", "How to search", "Reading", "Output", "Running"]
Default = TypeVar("Default")


class Option(NamedTuple):
    """One option. The command line, config files, the Python functions and stored files all go by this."""

    flags: tuple[str, ...]  # The long flag is last. An option that only Python has is without flags.
    value: ValueType
    section: Section
    # Its help for each command that has it, where `{choices}` stands for its values. An empty help hides it.
    about: Mapping[str, str]
    keyword: str | None = None  # This is its name in Python, if it has one.
    required_by: tuple[str, ...] = ()
    # A file stores the option, and the next stage must not contradict it. An "open" one may still be given there
    # if the file has no value for it.
    inherited: Literal["fixed", "open"] | None = None
    decides_tasks: bool = True  # A work directory can be resumed only with the same value.
    for_text: bool = False  # It changes how text becomes tokens, and so applies to nothing else.
    summary: str | None = None  # A run's summary says this of a text flag that is given.

    @property
    def flag(self) -> str:
        """The option's name in a message."""
        return self.flags[-1] if self.flags else str(self.keyword)


def declare(
    default: Default,
    flags: str,
    value: ValueType,
    section: Section,
    commands: str,
    about: str,
    *,
    keyword: str | bool = True,
    required_by: str = "",
    inherited: Literal["fixed", "open"] | None = None,
    decides_tasks: bool = True,
    for_text: bool = False,
    summary: str | None = None,
    **about_command: str,
) -> Default:
    """The field for an option of these `commands`. `about_command` replaces its help for some of them.

    Its Python `keyword` is its long flag with underscores, unless it is another name, or False for none.
    An option `for_text` is always inherited as "fixed", since tokens that were made in two ways cannot be compared.
    """
    names = tuple(flags.split())
    if keyword is True:
        keyword = names[-1].removeprefix("--").replace("-", "_")
    helps = dict.fromkeys(commands.split(), about) | about_command
    inherited = "fixed" if for_text else inherited
    required = tuple(required_by.split())
    option = Option(
        names, value, section, helps, keyword or None, required, inherited, decides_tasks, for_text, summary
    )
    return field(default=default, metadata={"option": option})
