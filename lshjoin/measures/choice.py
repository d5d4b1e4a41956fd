"""Choosing a job's measure from its options and its input."""

from lshjoin.measures.base import Measure
from lshjoin.measures.registry import measure_type
from lshjoin.options.spec import JobSpec


def choose_measure(spec: JobSpec, carries_weights: bool) -> Measure:
    """The job's measure, given whether its input states weights."""
    if spec.fields:
        from lshjoin.measures.fields import FieldMean

        return FieldMean.of(spec.bound(), spec.fields)
    measure = measure_type(spec.measure, spec.weights, carries_weights, spec.kind).form_for(spec.bound())
    weights = spec.weights if measure.reads_weights else "raw"
    return measure(spec.bound(), weights, parameter=spec.parameter or 1.0)
