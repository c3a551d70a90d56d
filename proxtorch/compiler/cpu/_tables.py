"""The tables of 64-bit integers through which Python tells compiled code what to do."""

from enum import IntEnum, auto

from proxtorch.compiler._kernel import MOST_OUTER, MOST_PLANE_DIMS


class _Fields(IntEnum):
    @staticmethod
    def _generate_next_value_(name: str, start: int, count: int, last_values: list[int]) -> int:
        return count


class Job(_Fields):
    """One launch. The sizes of the axes beyond the grid follow these, and then the `Buffer`s."""

    TASKS = auto()
    ROWS = auto()
    MIDDLE = auto()
    COLUMNS = auto()
    #: If a plane's lines are joined into one: their length, and the address of each place's column.
    LINE_LENGTH = auto()
    LINE_COLUMNS = auto()
    #: How many grids there are, and along how many axes they lie.
    GRIDS = auto()
    OUTER_AXES = auto()
    #: The address of the places to compute along the first of those axes, or 0 for all.
    SAMPLES = auto()
    CALLS = auto()
    CALL_COUNT = auto()
    BUFFER_COUNT = auto()
    #: How far the earliest stage starts before the first row that a task owns.
    LEAD = auto()
    #: Whether the rows beyond the ends are computed too, as those at the other end.
    WRAPS = auto()
    #: A multiple of the rows that makes every row's number positive.
    BIAS = auto()
    #: The address of a row of zeros.
    ZEROS = auto()
    #: Each task has so many bytes of scratch, which begin with a place for unwanted rows.
    SCRATCH = auto()
    SCRATCH_BYTES = auto()
    OUTER_SIZES = auto()


class Buffer(_Fields):
    """A tensor, or a ring of rows in a task's scratch. Strides are in bytes."""

    START = auto()
    IS_RING = auto()
    #: Row r lies at r modulo this, which `RECIPROCAL` finds without dividing.
    ROWS = auto()
    RECIPROCAL = auto()
    ROW_STRIDE = auto()
    MIDDLE_STRIDE = auto()
    LANE_STRIDE = auto()
    OUTER_STRIDES = auto()


class Call(_Fields):
    """A stage in the pipeline."""

    FUNCTION = auto()
    #: The address of the numbers of its operands' buffers.
    WIRING = auto()
    #: It runs so many rows ahead of the last stage, and starts so many before a task's first.
    AHEAD = auto()
    BEFORE = auto()


JOB_WORDS = Job.OUTER_SIZES + MOST_OUTER
PLANE_STRIDES = Buffer.OUTER_STRIDES + MOST_OUTER
BUFFER_WORDS = PLANE_STRIDES + MOST_PLANE_DIMS
