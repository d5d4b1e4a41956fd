"""`sketch`: hash every record into a file."""

import contextlib
from collections.abc import Sequence

import pyarrow as pa

from lshjoin.engine.sketcher import Sketcher
from lshjoin.errors import InputError
from lshjoin.execution.budget import within_budget
from lshjoin.execution.executor import Executor
from lshjoin.io.files import Source
from lshjoin.measures.choice import choose_measure
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context, Report
from lshjoin.stage_files.sketch_file import write_sketches
from lshjoin.storage.location import Location
from lshjoin.stores.input import InputRequest
from lshjoin.stores.opening import open_scan
from lshjoin.stores.sketch_store import rows_in_order
from lshjoin.stores.source_store import refuse_fields


def write_sketch(
    left: Sequence[Source], right: Sequence[Source], spec: JobSpec, path: Location, context: Context
) -> contextlib.AbstractContextManager[Report]:
    """Write the sketch, and enter with the run's report. The files of any tasks last until the block ends."""

    def job(executor: Executor, left: Sequence[Source], right: Sequence[Source]) -> Report:
        with open_scan(InputRequest.of(left, right, spec), executor) as store:
            sketcher = Sketcher(store, spec, context)
            family, rows = sketcher.family, rows_in_order("the sketch", sketcher.parts(), executor)
            sketch_bytes = family.hashes * family.hash_bits // 8
            try:
                with context.phase("write"):
                    write_sketches(path, rows, sketch_bytes, store.id_types, sketcher.header)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
                raise InputError(
                    f"the ids change type within the input ({error}); give them one type"
                ) from None
            facts = {"family": family.name, "hashes": family.hashes, "seed": family.seed}
            return store.stats.report() | facts

    refuse_fields(spec, "a sketch")
    choose_measure(spec, False).refuse_without_hashes()
    return within_budget("sketch", [left, right], spec, context, job)
