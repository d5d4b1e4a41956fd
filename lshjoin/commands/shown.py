"""Telling `--show right:NAME`, which asks for one side's column, from a column that has exactly that name."""

import dataclasses
from collections.abc import Sequence

from lshjoin.io.column_paths import matching_columns
from lshjoin.io.files import Source
from lshjoin.io.read import column_names
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context


def with_sided_names(spec: JobSpec, left: Sequence[Source], context: Context) -> JobSpec:
    """`spec`, in which each shown name with a side's prefix means that side, unless `left` has a column so called."""
    if not spec.prefixed_names:
        return spec
    columns = column_names(left, spec.replace(show=None), context)
    sided = frozenset(name for name in spec.prefixed_names if not matching_columns(columns, name))
    return dataclasses.replace(spec, sided_names=sided)
