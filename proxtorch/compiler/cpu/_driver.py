"""The one loop that takes any pipeline of stages down the rows."""

from proxtorch.compiler._kernel import MOST_OUTER
from proxtorch.compiler.cpu._ir import WORD, Function, Type, Value
from proxtorch.compiler.cpu._tables import BUFFER_WORDS, JOB_WORDS, Buffer, Call, Job


def write_task() -> Function:
    """`task(job, number)` does an equal share of the rows of all grids together."""
    code = Function("task", 2)
    job, task = code.arguments
    rows, tasks, count = (job.word(f) for f in (Job.ROWS, Job.TASKS, Job.BUFFER_COUNT))
    origins, places = (
        code.let(Type("ptr"), f"alloca i64, {size}").convert("ptrtoint", "i64")
        for size in (count + 1, count.like(MOST_OUTER))
    )
    scratch = job.word(Job.SCRATCH) + task * job.word(Job.SCRATCH_BYTES)
    origins.store(scratch)
    total = rows * job.word(Job.GRIDS)
    end = total * (task + 1) / tasks
    with code.loop(lambda start: start < end, total * task / tasks) as state:
        (start,) = state.now
        first = start % rows
        last = (first + end - start < rows).select(first + end - start, rows)
        _locate(job, start / rows, places)
        with code.counting(0, count) as number:
            (origins + (number + 1) * 8).store(_origin(job, number, places, scratch))
        _sweep(job, origins, first, last)
        state.following = [start + (last - first)]
    return code


def _locate(job: Value, grid: Value, places: Value) -> None:
    """Write down the grid's place along each axis beyond it."""
    code = job.code
    with code.loop(lambda axis, _: axis > 0, job.word(Job.OUTER_AXES) - 1, grid) as state:
        axis, rest = state.now
        size = job.word(axis + Job.OUTER_SIZES)
        (places + axis * 8).store(rest % size)
        state.following = [axis - 1, rest / size]
    first, samples = state.now[1], job.word(Job.SAMPLES)
    places.store(*code.either(samples > 0, lambda: [samples.word(first)], lambda: [first]))


def _origin(job: Value, number: Value, places: Value, scratch: Value) -> Value:
    record, axes = job + (number * BUFFER_WORDS + JOB_WORDS) * 8, job.word(Job.OUTER_AXES)
    start = record.word(Buffer.START) + record.word(Buffer.IS_RING) * scratch
    with job.code.loop(lambda axis, _: axis < axes, axes.like(0), start) as state:
        axis, address = state.now
        stride = record.word(axis + Buffer.OUTER_STRIDES)
        state.following = [axis + 1, address + places.word(axis) * stride]
    return state.now[1]


def _sweep(job: Value, origins: Value, first: Value, last: Value) -> None:
    code, rows, bias = job.code, job.word(Job.ROWS), job.word(Job.BIAS)
    fronts = code.counting(first - job.word(Job.LEAD), last)
    with fronts as front, code.counting(0, job.word(Job.CALL_COUNT)) as number:
        call = job.word(Job.CALLS) + number * (8 * len(Call))
        turn = front + call.word(Call.AHEAD)
        exists = turn.is_below(rows)

        def run() -> tuple[()]:
            (row,) = code.either(exists, lambda: [turn], lambda: [(turn + bias) % rows])
            is_owned = ((turn >= first) & (turn < last)).convert("zext", "i64")
            arguments = job, call.word(Call.WIRING), origins, turn + bias, row, is_owned
            code.call(None, call.word(Call.FUNCTION), *arguments)
            return ()

        is_due = turn >= first - call.word(Call.BEFORE)
        code.either(is_due & (exists | (job.word(Job.WRAPS) > 0)), run)


def write_worker(thread_number: int, thread_count: int) -> Function:
    """`worker(job)` does one OpenMP thread's tasks, given the addresses of two of its queries.

    They are dealt by thread number, so a thread finds its rows in its own cache at the next launch.
    """
    code = Function("worker", 1)
    (job,) = code.arguments
    first, stride = (
        code.call(Type("i32"), code.constant(WORD, address)).convert("sext", "i64")
        for address in (thread_number, thread_count)
    )
    with code.counting(first, job.word(Job.TASKS), stride) as task:
        code.say(f"call void @task({job}, {task})")
    return code
